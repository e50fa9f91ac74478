"""Linux 6.1 lets a program use 64 maps and 512 bytes of stack. Ours leave room for later work.

Later kernels round frames up less. So this counts in the object files, in the way that 6.1 does.
"""

import struct
from dataclasses import dataclass, field

import pytest

from devtools import released
from maglev_agent.bpf import layout

MOST_MAPS, MOST_STACK_BYTES = 58, 448
FRAME_POINTER, CALL, MOVE, ADD_CONSTANT, FUNCTION = 10, 0x85, 0xBF, 0x07, 2
LOAD, STORE_CONSTANT, STORE = 1, 2, 3


@dataclass
class Function:
    name: str
    stack_bytes: int = 0
    maps: set = field(default_factory=set)
    calls: list = field(default_factory=list)

    def all_maps(self):
        return self.maps.union(*(each.all_maps() for each in self.calls))

    def deepest_chain(self):
        """Each function's name and frame."""
        below = max((each.deepest_chain() for each in self.calls), key=bytes_in, default=[])
        return [(self.name, -(-max(self.stack_bytes, 1) // 32) * 32), *below]


def bytes_in(chain):
    return sum(frame for _, frame in chain)


def programs_in(path):
    image = path.read_bytes()
    start, count, names = struct.unpack_from("<Q12xHH", image, 0x28)
    headers = [struct.unpack_from("<II16xQQ4xI", image, start + 64 * number) for number in range(count)]
    contents = [image[offset : offset + size] for _, _, offset, size, _ in headers]

    def text(offset):
        return contents[names][offset:].partition(b"\0")[0].decode()

    sections = [text(header[0]) for header in headers]
    symbols = list(struct.iter_unpack("<IBxHQQ", contents[sections.index(".symtab")]))
    references = {
        (header[4], offset): symbols[symbol]
        for header, name, content in zip(headers, sections, contents, strict=True)
        if name.startswith(".rel")
        for offset, symbol in struct.iter_unpack("<Q4xI", content)
    }
    extents = {
        (section, at): (text(name), size)
        for name, kind, section, at, size in symbols
        if kind & 15 == FUNCTION
    }
    functions = {place: Function(name) for place, (name, _) in extents.items()}
    for (section, first), function in functions.items():
        copies_of_frame_pointer = set()
        for at in range(first, first + extents[section, first][1], 8):
            code, registers, offset, constant = struct.unpack_from("<BBhi", contents[section], at)
            target, source, symbol = registers & 15, registers >> 4, references.get((section, at))
            if code == CALL and source:
                base = (symbol[2], symbol[3]) if symbol else (section, at)
                function.calls.append(functions[base[0], base[1] + 8 * (constant + 1)])
            elif symbol:
                # A section of global variables is one map.
                function.maps.add(text(symbol[0]) if sections[symbol[2]] == ".maps" else sections[symbol[2]])
            elif code & 7 in (LOAD, STORE_CONSTANT, STORE):
                if (source if code & 7 == LOAD else target) == FRAME_POINTER:
                    function.stack_bytes = max(function.stack_bytes, -offset)
            elif code == MOVE and source == FRAME_POINTER:
                copies_of_frame_pointer.add(target)
            elif code == ADD_CONSTANT and target in copies_of_frame_pointer:
                copies_of_frame_pointer.remove(target)
                function.stack_bytes = max(function.stack_bytes, -constant)
    return {each.name: each for (section, _), each in functions.items() if sections[section] != ".text"}


@pytest.mark.parametrize("source", ["maglev", "maglev_tc"])
def test_each_program_leaves_maps_and_stack_to_spare(source):
    programs = programs_in(layout.object_path(source))

    assert programs
    for name, program in programs.items():
        print(name, len(program.all_maps()), bytes_in(program.deepest_chain()), program.deepest_chain())
    assert max(len(each.all_maps()) for each in programs.values()) <= MOST_MAPS
    assert max(bytes_in(each.deepest_chain()) for each in programs.values()) <= MOST_STACK_BYTES


def test_the_count_agrees_with_linux_6_1_on_programs_that_are_at_both_its_limits():
    folder = released.checkout() / "node-agent/maglev_agent/bpf"

    assert len(programs_in(folder / "maglev_tc_v3.o")["maglev_tc"].all_maps()) == 64
    assert bytes_in(programs_in(folder / "maglev_v3.o")["maglev_egress"].deepest_chain()) == 512
