"""Which Python a pickle's functions are for.

cloudpickle stores a function that cannot be imported as its bytecode, and another minor version of
Python runs that as other instructions: it crashes, or gives wrong numbers.
"""

import pickle
import pickletools
import re
import sys
from collections.abc import Iterator

# An instruction is two bytes, the first its operation, and is followed by a number of blank ones
# that depends on the operation. These are the (operation, blanks) that only one of the two has.
_ONLY_3_11 = {(25, 4), (93, 0), (106, 4), (107, 2), (116, 5), (123, 0), (160, 10), (166, 1)}
_ONLY_3_11 |= {(operation, 0) for operation in (10, 82, 86, 88, 111, 112, 148, 175, 176)}
_ONLY_3_12 = {(25, 1), (93, 1), (106, 9), (107, 1), (116, 4), (123, 1), (141, 1), (171, 3)}
_ONLY_3_12 |= {(operation, 0) for operation in (26, 27, 121, 127, 143, 150, 173, 174)}


def signature() -> bytes:
    """What to write after a pickle's end, where loading ignores it."""
    return f"Python {_running()}".encode()


def require_runnable(state: bytes, what: str) -> None:
    """Raise `UnpicklingError` if `state` holds bytecode that is not for this Python."""
    if state.endswith(signature()) or not (codes := list(_bytecodes(state))):
        return
    signed = re.search(rb"Python (\d+\.\d+)\Z", state[-20:])
    writers = [signed[1].decode()] if signed else _possible_writers(codes)
    if _running() not in writers:
        writer = f"Python {' or '.join(writers)}"
        raise pickle.UnpicklingError(
            f"This {what} was pickled on {writer}, and holds that version's bytecode for a lambda, "
            f"a nested function or one from a script, which Python {_running()} cannot run. Load "
            f"it on {writer}, or make it again here. To move between versions of Python, define "
            "its functions at the top level of a module that both can import."
        )


def _running() -> str:
    return f"{sys.version_info[0]}.{sys.version_info[1]}"


def _bytecodes(state: bytes) -> Iterator[bytes]:
    """Those in `state`, read without loading it: `CodeType` takes six integers, then bytecode."""
    if b"CodeType" not in state:
        return
    integers = 0
    for operation, argument, _ in pickletools.genops(state):
        if integers == 6 and isinstance(argument, bytes):
            yield argument
        if operation.name != "FRAME":
            integers = integers + 1 if operation.name.startswith("BININT") else 0


def _possible_writers(codes: list[bytes]) -> list[str]:
    """Those among Python 3.11 to 3.15 that could have made `codes`, for an unsigned pickle."""
    instructions = (each for code in codes for each in re.findall(rb"[^\0]\0*", code[::2]))
    found = {(each[0], len(each) - 1) for each in instructions}
    # Every function has a RESUME. Older versions use its later numbers for something else.
    if (151, 0) in found:
        if found & _ONLY_3_11:
            return ["3.11"]
        return ["3.12"] if found & _ONLY_3_12 else ["3.11", "3.12"]  # it means the same to both
    if (149, 0) in found:
        return ["3.13"]
    return ["3.14"] if (128, 0) in found else ["3.15"]
