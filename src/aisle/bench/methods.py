"""A method as aisle-bench names it: [NAME=]FORM[,FORM], where a form is ESTIMATOR[@SAMPLER]."""

import re
from typing import NamedTuple

from aisle.errors import InputError

_FORM = r"[\w./:-]+(@\w+)?"


class Contestant(NamedTuple):
    """One row of the report. Each track runs the first of its forms that suits the model."""

    name: str
    forms: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Contestant":
        name, _, forms = text.rpartition("=")
        if not re.fullmatch(rf"{_FORM}(,{_FORM})*", forms):
            raise InputError(
                f"{text!r} names no method. Write an estimator such as mine, with a sampler as "
                "rws@retained, or two forms as NAME=PATH_FORM,SCORE_FORM."
            )
        return cls(name.strip() or forms.partition(",")[0], tuple(forms.split(",")))

    def __str__(self) -> str:
        forms = ",".join(self.forms)
        return forms if self.name == self.forms[0] else f"{self.name}={forms}"


def overrides_of(form: str) -> list[str]:
    """The settings of aisle-train for a form. An estimator with a dot is an import path."""
    estimator, _, sampler = form.partition("@")
    chosen = [f"estimator={estimator}"]
    if "." in estimator:
        chosen = ["~estimator.name", f"+estimator._target_={estimator}"]
    return [*chosen, f"sampler={sampler}"] if sampler else chosen
