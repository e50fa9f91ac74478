"""Kubernetes label selectors."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import ConfigDict, Field, StrictStr, model_validator

from maglev.base.schema import FieldError, SpecModel, cel

_VALUES_RULE = "In and NotIn need values; Exists and DoesNotExist take none"


class Requirement(SpecModel):
    model_config = ConfigDict(
        json_schema_extra=cel(
            (
                "(self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)",
                _VALUES_RULE,
            )
        )
    )

    key: StrictStr = Field(description="The label's key.")
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"] = Field(description="How the label is tested.")
    values: tuple[StrictStr, ...] = Field(default=(), description="The values for In and NotIn.")

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        if (self.operator in ("In", "NotIn")) != bool(self.values):
            raise FieldError("values", _VALUES_RULE)
        return self

    def matches(self, labels: Mapping[str, str]) -> bool:
        found = labels.get(self.key) in self.values if self.values else self.key in labels
        return found == (self.operator in ("In", "Exists"))


class LabelSelector(SpecModel):
    match_labels: dict[StrictStr, StrictStr] = Field(
        default={}, description="Labels that must all be present."
    )
    match_expressions: tuple[Requirement, ...] = Field(
        default=(), max_length=64, description="Requirements that must all be met."
    )

    def matches(self, labels: Mapping[str, str]) -> bool:
        """An empty selector matches everything."""
        return all(labels.get(key) == value for key, value in self.match_labels.items()) and all(
            requirement.matches(labels) for requirement in self.match_expressions
        )

    def needed_labels(self) -> set[tuple[str, str]]:
        """Whatever it matches has one of these keys and values. Empty if it asks for no value."""
        choices = [{label} for label in self.match_labels.items()]
        for each in self.match_expressions:
            if each.operator == "In":
                choices.append({(each.key, value) for value in each.values})
        return min(choices, key=len, default=set())
