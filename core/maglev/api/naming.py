"""A service's `dns` field."""

import re
from decimal import Decimal
from enum import StrEnum
from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictInt,
    StrictStr,
    WithJsonSchema,
    model_validator,
)

from maglev.api import limits
from maglev.base.schema import SpecModel, cel

_LABEL = "[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?"
_DOMAIN = rf"^{_LABEL}(\.{_LABEL})+$"
_RATE = r"^([1-9][0-9]{0,14}(?:\.[0-9]{1,3})?)([kMGT]?)$"
_MAX_RATE = 2**53
_FACTORS = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9, "T": 10**12}
_SOME_CAPACITY = "set connections, bitsPerSecond or both"


class Policy(StrEnum):
    NEAREST = "Nearest"
    LEAST_LOADED = "LeastLoaded"


def check_domain(text: str) -> str:
    if len(text) > 253 or not re.fullmatch(_DOMAIN, text):
        raise ValueError(
            "must be a DNS name such as www.example.com, of lower-case letters, digits and hyphens,"
            f" with no dot at its end, not {text!r:.60}"
        )
    return text


def _check_rate(value: object) -> int | str:
    if (type(value) is int and 0 < value <= _MAX_RATE) or (type(value) is str and re.fullmatch(_RATE, value)):
        return value
    raise ValueError(f"must be a positive whole number, or one such as 500M or 2.5G, not {value!r:.60}")


Label = Annotated[StrictStr, Field(max_length=63, pattern=f"^{_LABEL}$")]
DomainName = Annotated[
    StrictStr, Field(max_length=253, json_schema_extra={"pattern": _DOMAIN}), AfterValidator(check_domain)
]
Rate = Annotated[
    int | str,
    PlainValidator(_check_rate),
    WithJsonSchema(
        {"x-kubernetes-int-or-string": True, "minimum": 1, "maximum": _MAX_RATE, "pattern": _RATE}
    ),
]
Weight = Annotated[StrictInt, Field(ge=0, le=limits.MAX_WEIGHT)]


class Capacity(SpecModel):
    model_config = ConfigDict(
        json_schema_extra=cel(("has(self.connections) || has(self.bitsPerSecond)", _SOME_CAPACITY))
    )

    connections: Annotated[StrictInt, Field(ge=1, le=2**31 - 1)] | None = Field(
        default=None, description="How many connections may be open."
    )
    bits_per_second: Rate | None = Field(
        default=None, description="How much traffic it may carry, both ways together, such as 10G."
    )

    @model_validator(mode="after")
    def _check_some(self) -> Self:
        if self.connections is None and self.bits_per_second is None:
            raise ValueError(_SOME_CAPACITY)
        return self

    @property
    def bit_rate(self) -> int | None:
        if found := re.fullmatch(_RATE, str(self.bits_per_second)):
            return int(Decimal(found[1]) * _FACTORS[found[2]])
        return None if self.bits_per_second is None else int(self.bits_per_second)


class DnsSpec(SpecModel):
    name: DomainName = Field(
        description="Services of one namespace name that give the same name serve it together, in any site."
    )
    policy: Policy = Field(
        default=Policy.NEAREST,
        description="Nearest gives the first healthy site of the client's region. LeastLoaded shares among"
        " the region's sites by the room that they have.",
    )
    weight: Weight = Field(default=100, description="Its share of answers among equals. 0 drains it.")
    capacity: Capacity | None = Field(
        default=None, description="Past this load, it leaves a share of its answers to the next site."
    )
