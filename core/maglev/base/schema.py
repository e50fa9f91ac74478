"""The base of every document that users write, and the field types that they share."""

from collections.abc import Hashable, Iterable, Mapping
from difflib import get_close_matches
from functools import cache
from typing import Annotated, Any, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    StrictInt,
    StrictStr,
    ValidationError,
    model_validator,
)
from pydantic.alias_generators import to_camel
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from maglev.base.addresses import parse_network, routable, unicast
from maglev.base.problems import Problem, Refused

_LONGEST_VALUE_SHOWN = 60
_UNICAST = "must be a unicast IP address without a prefix length, such as 203.0.113.10"
_MESSAGES = {
    "missing": "is required",
    "model_type": "must be a mapping",
    "dict_type": "must be a mapping",
    "list_type": "must be a list",
    "tuple_type": "must be a list",
    "int_type": "must be a whole number, without quotes",
    "bool_type": "must be true or false, without quotes",
    "string_type": "must be a string",
    "too_long": "has {actual_length} entries; the limit is {max_length}",
    "too_short": "must have at least {min_length} entry",
    "string_pattern_mismatch": "must match {pattern}",
}


class FieldError(ValueError):
    """Lets a validator that compares several fields name the one to change."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


class SpecModel(BaseModel):
    """Unknown fields are errors. Descriptions, defaults and `cel` rules go into the CRDs."""

    model_config = ConfigDict(
        alias_generator=to_camel,
        validate_by_name=True,
        serialize_by_alias=True,
        extra="forbid",
        frozen=True,
    )

    @classmethod
    def parse(cls, document: object, path: str = "spec") -> Self:
        """Raises Refused, with a problem for each bad field."""
        try:
            return cls.model_validate({} if document is None else document, by_name=False)
        except ValidationError as error:
            details = error.errors(include_url=False)
            # A list whose entries are all bad is also reported as too short.
            causes = [each for each in details if each["type"] != "too_short" or not each["input"]]
            raise Refused(*(_explain(cls, each, path) for each in causes or details)) from None

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, document: object) -> object:
        """The API server treats a null as an absent field."""
        if not isinstance(document, dict) or None not in document.values():
            return document
        known = {*cls.model_fields, *_aliases(cls)}
        return {key: value for key, value in document.items() if value is not None or key not in known}

    @model_validator(mode="before")
    @classmethod
    def _refuse_long_lists(cls, document: object) -> object:
        """pydantic counts only good entries, so it would make an error of every bad one, however many."""
        if isinstance(document, dict):
            for field, limit in _length_limits(cls).items():
                if isinstance(entries := document.get(field), list) and len(entries) > limit:
                    raise FieldError(field, f"has {len(entries)} entries; the limit is {limit}")
        return document


def cel(*rules: tuple[str, str]) -> dict[str, Any]:
    """Schema extras that make the API server check each (rule, message) when a resource is applied."""
    return {"x-kubernetes-validations": [{"rule": rule, "message": message} for rule, message in rules]}


def check_distinct(field: str, values: Iterable[Hashable]) -> None:
    seen = set()
    for index, value in enumerate(values):
        if value in seen:
            raise FieldError(f"{field}[{index}]", f"duplicate: {value} is listed twice")
        seen.add(value)


def suggestion(word: str, known: list[str]) -> str:
    by_lower_case = {each.lower(): each for each in known}
    close = get_close_matches(word.lower(), by_lower_case, n=1)
    return f"did you mean {by_lower_case[close[0]]}?" if close else f"known here: {', '.join(known)}"


def _explain(model: type[BaseModel], error: ErrorDetails, path: str) -> Problem:
    location, context = error["loc"], error.get("ctx", {})
    field = path + "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
    field = field.removeprefix(".")
    if error["type"] in ("extra_forbidden", "invalid_key"):
        known = list(_aliases(_model_at(model, location[:-1])))
        return Problem("UnknownField", f"unknown field; {suggestion(str(location[-1]), known)}", field)
    if isinstance(cause := context.get("error"), ValueError):
        field += f".{cause.field}" if isinstance(cause, FieldError) else ""
        return Problem("InvalidSpec", str(cause), field.removeprefix("."))

    template = _MESSAGES.get(error["type"])
    message = (
        template.format(**context) if template else error["msg"].partition(" ")[2].replace("should", "must")
    )
    if not isinstance(error["input"], dict | list | tuple):
        message += f", not {error['input']!r:.{_LONGEST_VALUE_SHOWN}}"
    return Problem("InvalidSpec", message, field)


def _aliases(model: type[BaseModel]) -> Mapping[str, Any]:
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


@cache
def _length_limits(model: type[BaseModel]) -> dict[str, int]:
    return {
        field.alias or name: rule.max_length
        for name, field in model.model_fields.items()
        # An optional list has its limit inside the union.
        for each in (field, *map(FieldInfo.from_annotation, get_args(field.annotation)))
        if get_origin(each.annotation) is tuple
        for rule in each.metadata
        if hasattr(rule, "max_length")
    }


def _model_at(model: type[BaseModel], location: tuple[int | str, ...]) -> type[BaseModel]:
    for part in location:
        pending = [_aliases(model).get(str(part))]
        while pending:
            annotation = pending.pop()
            if isinstance(annotation, type) and issubclass(annotation, BaseModel):
                model = annotation
            pending += get_args(annotation)
    return model


PortNumber = Annotated[StrictInt, Field(ge=1, le=65_535)]
ObjectName = Annotated[StrictStr, Field(max_length=253, pattern=r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$")]
UnicastAddress = Annotated[
    StrictStr,
    Field(
        max_length=45,
        json_schema_extra=cel(
            ("isIP(self) && (ip(self).isGlobalUnicast() || ip(self).isLinkLocalUnicast())", _UNICAST)
        ),
    ),
    AfterValidator(unicast),
]
RoutableAddress = Annotated[
    StrictStr,
    Field(
        max_length=45,
        json_schema_extra=cel(
            ("isIP(self) && ip(self).isGlobalUnicast()", f"{_UNICAST}, and not link-local")
        ),
    ),
    AfterValidator(routable),
]
Cidr = Annotated[
    StrictStr,
    Field(max_length=49, json_schema_extra=cel(("isCIDR(self)", "must be a CIDR, such as 192.0.2.0/24"))),
    AfterValidator(lambda text: str(parse_network(text))),
]
