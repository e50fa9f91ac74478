"""The settings that all programs have. Each field is read from the environment variable MAGLEV_<FIELD>."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from maglev_kube.logs import LogFormat

PREFIX = "MAGLEV_"

Port = Annotated[int, Field(ge=1, le=65535)]


class SettingsError(ValueError):
    """The environment is unusable. The message names each variable at fault."""


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix=PREFIX, env_ignore_empty=True, frozen=True, use_attribute_docstrings=True
    )

    namespace: str = Field("maglev-system", min_length=1)
    """Where Maglev is installed, with its Secrets and ConfigMaps."""

    metrics_token_file: Path = Path("/etc/maglev/metrics/token")
    """The token that scrapers must send. A name server asks it of the operator and `maglev resolve` too."""

    log_level: Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(str.lower)] = "info"
    """The least severe message that is logged."""

    log_format: LogFormat = "text"
    """`json` writes one object a line."""

    @classmethod
    def from_environment(cls, **overrides: Any) -> Self:
        try:
            return cls(**overrides)
        except ValidationError as error:
            faults = (f"{variable(str(fault['loc'][0]))}: {fault['msg']}" for fault in error.errors())
            raise SettingsError("; ".join(faults)) from None


def variable(field: str) -> str:
    return f"{PREFIX}{field.upper()}"
