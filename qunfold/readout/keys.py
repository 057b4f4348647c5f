"""How people write bit strings ('0110', '0x6', 6 or (0, 1, 1, 0)) and lists of qubits."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import TypeAlias, cast

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Indices, whole_number
from qunfold.core.errors import QunfoldError, listing
from qunfold.readout.bits import Bits

Key: TypeAlias = str | int | tuple[int, ...]


# The qubit of each bit: bit 0 first, or as {bit: qubit}, which is how mthree has them.
QubitsLike: TypeAlias = Sequence[int] | Mapping[int, int]
BIT_ORDERS = ("right", "left")
_BINARY = re.compile(r"[01]+")
_PREFIXED = re.compile(r"0x[0-9a-f]+|0b[01]+")
# pytket and Cirq write outcomes as tuples, with bit 0 first.
_TUPLE = re.compile(r"[(\[]\s*[01](\s*,\s*[01])*\s*,?\s*[)\]]")
_DECIMAL = re.compile(r"[0-9]{1,1200}")


def is_bit_string(text: object) -> bool:
    """Whether `text` is zeros and ones, perhaps with spaces between registers."""
    return isinstance(text, str) and _BINARY.fullmatch(text.replace(" ", "")) is not None


def _tuple_text(key: object) -> str:
    if isinstance(key, tuple) and all(isinstance(bit, Integral | np.bool_) for bit in key):
        return str([int(bit) for bit in key])
    # JSON holds a tuple as its text, in which numpy spells out its types.
    return re.sub(r"np\.u?int\d+\((\d)\)", r"\1", key).strip() if isinstance(key, str) else ""


def is_tuple_key(key: object) -> bool:
    """Whether a key is a tuple of bits, or the text of one."""
    return _TUPLE.fullmatch(_tuple_text(key)) is not None


def _clean_rows(keys: Sequence[Key]) -> Bits | None:
    """The rows of keys that are all zeros and ones of one length."""
    texts = cast(Sequence[str], keys)  # join refuses any other key, much faster than a test would
    try:
        text = "".join(texts).encode("ascii")
    except (TypeError, UnicodeError):
        return None
    if not text or len(set(map(len, texts))) != 1:
        return None
    rows = np.frombuffer(text, dtype=np.uint8).reshape(len(keys), -1)[:, ::-1] - np.uint8(48)
    return rows if rows.max() <= 1 else None


def _spell(key: object) -> str | int:
    """A key as binary digits, or as a number where it has no length of its own."""
    if isinstance(key, Integral) and not isinstance(key, bool) and int(key) >= 0:
        return int(key)
    if is_tuple_key(key):
        return "".join(re.findall("[01]", _tuple_text(key)))[::-1]
    if isinstance(key, str):
        text = re.sub(r"[\s_|>⟩]", "", key).lower()
        if _BINARY.fullmatch(text):
            return text
        if _PREFIXED.fullmatch(text):
            return int(text, 0)
        if _DECIMAL.fullmatch(text):
            return int(text)
    raise QunfoldError(
        f"The key {str(key)[:60]!r} is not a bit string. Write keys as '0110', '0x6' or '0b0110'."
    )


def _spell_all(keys: Sequence[Key]) -> list[str | int]:
    spelt = [_spell(key) for key in keys]
    numbers = (key for key, spelling in zip(keys, spelt, strict=True) if isinstance(spelling, int))
    decimal = next((str(key) for key in numbers if _is_digits(key)), None)
    binary = next((s for s in spelt if isinstance(s, str) and len(s) > 1), None)
    if decimal is None:
        return spelt
    padded = next((key for key in map(str, keys) if re.fullmatch(r"0\d+|.* .*", key.strip())), None)
    is_one_length = len({len(str(key)) for key in keys}) == 1
    if padded is not None or (binary is not None and is_one_length and _has_three_levels(keys)):
        raise QunfoldError(
            f"The key {decimal!r} is not a bit string, and beside keys like {padded or binary!r} "
            "it cannot be read as a decimal number. Qutrits and leakage levels are not handled. "
            "Write all keys as bit strings, or as '0x...'."
        )
    # One key that can only be decimal shows that all are, as in IonQ's results.
    return [int(spelling) for spelling in spelt]


def _has_three_levels(keys: Sequence[Key]) -> bool:
    return set("".join(map(str, keys))) <= set("012")


def may_be_decimal(keys: Sequence[Key]) -> bool:
    """Whether keys such as '0', '10' and '11', which are read as bit strings, may be numbers."""
    are_unpadded = all(isinstance(key, str) and re.fullmatch("0|1[01]*", key) for key in keys)
    return are_unpadded and len({len(str(key)) for key in keys}) > 1


def are_levels(keys: Sequence[Key]) -> bool:
    """Whether the keys are just 0, 1 and 2, as for one qutrit."""
    return {str(key).strip() for key in keys} == {"0", "1", "2"}


def _is_digits(key: object) -> bool:
    return isinstance(key, str) and key.replace(" ", "").isdigit()


def key_width(keys: Sequence[Key]) -> tuple[int, bool]:
    """The least width that holds the keys, and whether they state that width themselves."""
    rows = _clean_rows(keys)
    if rows is not None:
        return rows.shape[1], True
    spelt = _spell_all(keys)
    lengths = [len(s) if isinstance(s, str) else max(s.bit_length(), 1) for s in spelt]
    written = [s for s in spelt if isinstance(s, str)]
    width = max(lengths)
    uniform = len(written) == len(spelt) and min(lengths) == width
    return width, uniform or any(len(s) == width > 1 and s[0] == "0" for s in written)


def parse_keys(keys: Sequence[Key], width: int, *, trust_width: bool = False) -> Bits:
    """The rows of keys in any usual spelling.

    Keys that are all too short by the same amount more likely come from fewer qubits than have
    lost their leading zeros, so they pass only with `trust_width`.
    """
    if width > limits.KEY_BITS:
        raise QunfoldError(f"Keys of {width} bits are over the limit of {limits.KEY_BITS}.")
    rows = _clean_rows(keys)
    if rows is not None and rows.shape[1] == width:
        return rows
    spelt = _spell_all(keys)
    uniform = all(isinstance(s, str) for s in spelt) and len({len(str(s)) for s in spelt}) == 1
    texts = []
    for key, spelling in zip(keys, spelt, strict=True):
        text = spelling if isinstance(spelling, str) else format(spelling, "b")
        has_own_width = (len(text) > 1 and text[0] == "0") or (uniform and not trust_width)
        if len(text) > width or (len(text) < width and has_own_width):
            raise QunfoldError(
                f"The key {str(key)[:140]!r} has {len(text)} bits, but the response covers {width} "
                "qubits. Say which qubits were read, with response.select(qubits) or `qubits`."
                + " A third level, as of a qutrit or of leakage, is not handled."
                * are_levels(keys)
            )
        texts.append(text.zfill(width))
    rows = _clean_rows(texts)
    assert rows is not None
    return rows


def qubit_list(
    qubits: object, width: int | None = None, *, may_repeat: bool = False
) -> tuple[int, ...]:
    """Qubit numbers, in the order given. Only those of measured bits may repeat."""
    if isinstance(qubits, str | set | frozenset) or not isinstance(qubits, Iterable):
        raise QunfoldError(f"qubits must be an ordered list such as [4, 1]; got {qubits!r}.")
    qubits = qubits.to_dict() if hasattr(qubits, "to_dict") else qubits
    if isinstance(qubits, Mapping):
        if set(qubits) != set(range(len(qubits))):
            raise QunfoldError(
                f"qubits as a mapping must be {{bit: qubit}}, with every bit from 0 up; got the "
                f"keys {listing(qubits)}."
            )
        qubits = [qubits[bit] for bit in range(len(qubits))]
    numbers = tuple(whole_number(qubit, "A qubit", least=0) for qubit in qubits)
    if not numbers or (len(set(numbers)) < len(numbers) and not may_repeat):
        raise QunfoldError(f"List at least one qubit, and each once; got {list(numbers)}.")
    if width is not None and len(numbers) != width:
        raise QunfoldError(f"{len(numbers)} qubits are listed, but the response has {width}.")
    return numbers


def places_of(wanted: Sequence[int], known: Sequence[int]) -> list[int]:
    """The bit on which each wanted qubit was read. A qubit's readings are taken in their order."""
    places = []
    for index, qubit in enumerate(wanted):
        matching = [place for place, other in enumerate(known) if other == qubit]
        if len(matching) > 1 and len(matching) != list(wanted).count(qubit):
            raise QunfoldError(
                f"Qubit {qubit} was read {len(matching)} times, and nothing says which reading is "
                f"meant. List it {len(matching)} times, and take a marginal of the result's bits."
            )
        places.append(matching[list(wanted[:index]).count(qubit) % len(matching)])
    return places


def repeated_keys(keys: Sequence[Key], places: Indices) -> str:
    """For a message, keys that spell one string. `places` numbers the string of each key."""
    same = np.flatnonzero(places == np.bincount(places).argmax())
    return listing(repr(keys[index]) for index in same.tolist())
