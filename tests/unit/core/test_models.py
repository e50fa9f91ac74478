import pytest

from devtools import crds
from maglev.api.pool import PoolSpec
from maglev.api.service import ServiceSpec
from maglev.api.zone import ZoneSpec
from maglev.base.problems import Refused
from maglev.base.selector import LabelSelector
from tests.unit.core import specs, zones


@pytest.mark.parametrize(
    ("model", "spec"),
    [(ServiceSpec, spec) for spec in specs.GOOD_SERVICES]
    + [(PoolSpec, spec) for spec in specs.GOOD_POOLS]
    + [(ZoneSpec, spec) for spec in zones.GOOD_ZONES],
)
def test_a_good_spec_reads_back_the_same(model, spec):
    parsed = model.parse(spec)
    assert model.parse(parsed.model_dump(mode="json", exclude_none=True)) == parsed


@pytest.mark.parametrize(
    ("model", "spec", "field", "words"),
    [(ServiceSpec, *case) for case in specs.BAD_SERVICES]
    + [(PoolSpec, *case) for case in specs.BAD_POOLS + specs.SUBTLY_BAD_POOLS]
    + [(ZoneSpec, *case) for case in zones.BAD_ZONES + zones.SUBTLY_BAD_ZONES],
)
def test_a_bad_spec_is_refused_with_its_field_and_the_cause(model, spec, field, words):
    with pytest.raises(Refused) as refusal:
        model.parse(spec)
    (problem,) = refusal.value.problems
    assert problem.field == field
    assert words in problem.message


def test_addresses_and_ranges_are_made_canonical():
    spec = ServiceSpec.parse(specs.WEB | {"addresses": ["2001:DB8:0::A"], "sourceRanges": ["10.1.2.3/8"]})
    assert (spec.addresses, spec.source_ranges) == (("2001:db8::a",), ("10.0.0.0/8",))


def test_a_misspelt_field_is_named_even_if_it_is_null():
    with pytest.raises(Refused, match=r"spec\.adresses: unknown field"):
        ServiceSpec.parse(specs.WEB | {"adresses": None})


@pytest.mark.parametrize(
    ("requirement", "matching"),
    [
        ({"operator": "In", "values": ["a"]}, ["a"]),
        ({"operator": "NotIn", "values": ["a"]}, ["b", None]),
        ({"operator": "Exists"}, ["a", "b"]),
        ({"operator": "DoesNotExist"}, [None]),
    ],
)
def test_selectors_match_as_in_kubernetes(requirement, matching):
    selector = LabelSelector.parse(
        {"matchLabels": {"x": "1"}, "matchExpressions": [{"key": "team"} | requirement]}
    )
    labels = {team: {"team": team} if team else {} for team in ("a", "b", None)}
    assert [team for team in labels if selector.matches(labels[team] | {"x": "1"})] == matching
    assert not any(map(selector.matches, labels.values()))


def test_the_crds_are_what_the_models_generate():
    on_disk = {path: path.read_text() for path in crds.DIRECTORY.iterdir()}
    assert on_disk == {crds.path_of(kind): crds.render(kind) for kind in crds.KINDS}, (
        "run python -m devtools.crds"
    )
