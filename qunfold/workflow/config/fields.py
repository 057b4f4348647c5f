"""The base of every config section, and the types that read YAML's text."""

import re
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator
from pydantic_core import PydanticCustomError, core_schema

from qunfold.core.errors import QunfoldError, listing, suggest
from qunfold.readout.keys import qubit_list
from qunfold.workflow.config.yaml_text import place_of


def problem_at(key: str | tuple[str | int, ...], message: str) -> PydanticCustomError:
    """An error that is reported at the line of a key within the present section."""
    steps = [key] if isinstance(key, str) else list(key)
    return PydanticCustomError("at_key", "{message}", {"steps": steps, "message": message})


class Section(BaseModel):
    """Keys may have any letter case; unknown ones are refused with the nearest known."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: object) -> object:
        if isinstance(data, str) and "file" in cls.model_fields:
            return {"file": data}
        if not isinstance(data, dict):
            return data
        known: dict[str, object] = {}
        for key, value in data.items():
            (name,) = place_of([key])
            if name not in cls.model_fields:
                raise problem_at(key, f"Unknown key. {suggest(name, cls.model_fields)}")
            if name in known:
                raise problem_at(key, "This key stands twice. Keep one.")
            known[name] = value
        return {name: value for name, value in known.items() if value is not None}

    def given(self, *names: str) -> list[str]:
        """Those of the keys that the user wrote."""
        return [name for name in names if name in self.model_fields_set]

    def one_of(self, *names: str) -> Self:
        """Insist on exactly one of some keys."""
        given = self.given(*names)
        if len(given) != 1:
            found = f"; found {listing(given)}" if given else ""
            raise QunfoldError(f"Give exactly one of {listing(names)}{found}.")
        return self

    def only_with(self, owners: str, *names: str) -> None:
        """Refuse keys that would have no effect without one of the `owners`."""
        if not self.given(*owners.split()):
            for name in self.given(*names):
                raise problem_at(name, f"This applies only with {' or '.join(owners.split())}.")


def _number(value: object) -> object:
    """1e4 and 10_000 as numbers, and 0,25 too unless the comma may separate thousands."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", text):
        raise QunfoldError(
            f"{text!r} may have a decimal comma or a thousands separator. Leave it out, or use "
            "a point."
        )
    try:
        return int(text) if re.fullmatch(r"[-+]?\d{1,40}", text) else float(text.replace(",", "."))
    except ValueError:
        return text.lower()


class Among:
    """Marks a string as one of some words, in any letter case."""

    def __init__(self, *choices: str) -> None:
        self.choices = choices

    def _choose(self, value: object) -> str:
        spelt = {place_of([choice]): choice for choice in self.choices}
        if place_of([value]) not in spelt:
            raise QunfoldError(f"Unknown value {value!r}. {suggest(value, self.choices)}")
        return spelt[place_of([value])]

    def __get_pydantic_core_schema__(self, source: type, handler: object) -> core_schema.CoreSchema:
        return core_schema.no_info_before_validator_function(
            self._choose, core_schema.literal_schema(list(self.choices))
        )


def listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _qubits(value: object) -> object:
    """A count n stands for the qubits 0 to n - 1, and a mapping is {bit: qubit}."""
    if isinstance(value, dict):
        return list(
            qubit_list({_number(bit): _number(q) for bit, q in value.items()}, may_repeat=True)
        )
    count = _number(value)
    return list(range(count)) if isinstance(count, int) and 0 < count <= 4096 else value


NUMBER = BeforeValidator(_number)
Real = Annotated[float, NUMBER]
NonNegative = Annotated[float, Field(ge=0), NUMBER]
Positive = Annotated[float, Field(gt=0), NUMBER]
Whole = Annotated[int, Field(ge=0), NUMBER]
Count = Annotated[int, Field(ge=1, le=10**9), NUMBER]
Chance = Annotated[float, Field(ge=0, le=1), NUMBER]
Chances = Annotated[
    list[Chance], BeforeValidator(listed, json_schema_input_type=list[Chance] | Chance)
]
Words = Annotated[list[str], BeforeValidator(listed, json_schema_input_type=list[str] | str)]
# Text that may look like a number, as an editor would take it.
Text = Annotated[str, WithJsonSchema({"type": ["string", "number"]})]
Texts = Annotated[list[Text], BeforeValidator(listed, json_schema_input_type=list[Text] | Text)]
Qubits = Annotated[
    list[Whole], BeforeValidator(_qubits, json_schema_input_type=list[int] | int | dict[str, int])
]
Name = Annotated[str, Field(pattern=r"^[^/\\:;\x00-\x1f.][^/\\:;\x00-\x1f]{0,99}$")]
# That of a background, a variation or a prediction, which names no file.
Label = Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,100}$")]
WordOrNumber = Annotated[Any, BeforeValidator(_number, json_schema_input_type=float | str)]
