"""PyYAML, set to read a file as kubectl does."""

from typing import Any, ClassVar

import yaml
from yaml.composer import Composer

# How many values aliases may add to a document.
MAX_EXPANSION = 2_000_000

# The tag of a node whose value is a finished Python object. No file can spell it.
_CONSTRUCTED = "\0constructed"


def load_all(content: bytes) -> list[object]:
    return list(yaml.load_all(content, _Loader))


def whole_if_possible(value: float) -> int | float:
    """The API server takes 80.0 for 80."""
    return int(value) if value.is_integer() else value


class _Loader(Composer, yaml.CSafeLoader):
    """libyaml parses. The composer is PyYAML's Python one, since the C one cannot be changed."""

    # Dates, `=` and base-60 numbers, which an IPv6 address can resemble, stay text.
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [entry for entry in entries if not entry[0].endswith((":timestamp", ":value"))]
        for first, entries in yaml.CSafeLoader.yaml_implicit_resolvers.items()
    }

    def __init__(self, content: bytes) -> None:
        yaml.CSafeLoader.__init__(self, content)
        Composer.__init__(self)

    def compose_document(self) -> yaml.Node | None:
        self._written = self._added_by_aliases = 0
        # Of each node that has an anchor, with its own aliases expanded.
        self._sizes: dict[yaml.Node, int] = {}
        return super().compose_document()

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node:
        event: Any = self.peek_event()
        if isinstance(event, yaml.AliasEvent):
            node = super().compose_node(parent, index)
            # A node has no size while it is open, and an alias to it from within never ends.
            self._added_by_aliases += self._sizes.get(node, MAX_EXPANSION + 1)
            if self._added_by_aliases > MAX_EXPANSION:
                raise ValueError(f"line {_line(event)}: aliases add over {MAX_EXPANSION} values")
            return node

        # A later anchor replaces an earlier one of the same name.
        self.anchors.pop(event.anchor, None)
        before = self._written + self._added_by_aliases
        self._written += 1
        node = super().compose_node(parent, index)
        if event.anchor:
            self._sizes[node] = self._written + self._added_by_aliases - before
        if isinstance(node, yaml.MappingNode):
            keys = _distinct_keys(node)
            # An object in a List is finished at once. Nodes take several times the memory of their values.
            if "metadata" in keys and isinstance(parent, yaml.SequenceNode):
                return yaml.ScalarNode(_CONSTRUCTED, self.construct_document(node), node.start_mark)
        return node

    def construct_whole_number(self, node: yaml.ScalarNode) -> int | str:
        return str(node.value) if ":" in node.value else self.construct_yaml_int(node)

    def construct_fraction(self, node: yaml.ScalarNode) -> int | float | str:
        return str(node.value) if ":" in node.value else whole_if_possible(self.construct_yaml_float(node))


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_fraction)
_Loader.add_constructor(_CONSTRUCTED, lambda _, node: node.value)


def _distinct_keys(mapping: yaml.MappingNode) -> set[str]:
    """Refuses a key that is given twice, since one of its values would be lost."""
    keys = set()
    for key, _ in mapping.value:
        if isinstance(key, yaml.ScalarNode) and key.value != "<<":
            if key.value in keys:
                hint = "; is a `---` missing?" if key.value in ("apiVersion", "kind") else ""
                raise ValueError(f"line {_line(key)}: the key {key.value!r} is given twice{hint}")
            keys.add(key.value)
    return keys


def _line(place: Any) -> int:
    return int(place.start_mark.line) + 1
