"""Rewriting messages for the command line, so that ``recenter=True`` becomes ``--recenter``."""

import re
import shlex
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

_VALUE = r"""'[^']*'|"[^"]*"|\([^()]*\)|\.\.\.|[\w+-]+(?:\.\d[\w+-]*)?"""
#: ``name=`` or ``name=value`` as a word of its own, and so not a part of a file's name.
_ARGUMENT = re.compile(rf"(?<![^\s(`])`*([a-z_]+)=(?>({_VALUE})?)(?![\w=]|\.\w)`*")
_CALL = re.compile(r"\bExposure\((?:(?:image|\.\.\.), )?((?:[^()]|\([^()]*\))*)\)")
_COLLECTION = re.compile(
    rf"ImageFileCollection\(folder\)\.filter\(((?:[\w-]+=(?:{_VALUE}),? ?)+)\)"
)
#: Remedies that have no counterpart as an option.
_PHRASES = {
    r" \(--overwrite on the command line\)": "",
    r" or Exposure\([^()]*hdu=[^()]*\)": "",
    r",? or None\b": "",
    r"\b([Pp])ass None\b": lambda match: "Leave it out" if match[1] == "P" else "leave it out",
}


@dataclass(frozen=True)
class Wording:
    """Rewrites the messages of one run of a command."""

    #: Each option, by the name of the argument that it stands for.
    flags: Mapping[str, str] = field(default_factory=dict)
    #: The names of the reference's file, and of the new image's if there is only one.
    reference: str = ""
    new: str = ""

    @classmethod
    def of(cls, arguments: Namespace) -> "Wording":
        """Return the wording of a parsed command."""
        paths = (getattr(arguments, name, None) or "" for name in ("reference", "new"))
        return cls(arguments.flags, *(Path(path.partition("[")[0]).name for path in paths))

    def __call__(self, message: str) -> str:
        """Return a message with options in the place of arguments."""
        prefixes = self._prefixes(message)
        for python, plain in _PHRASES.items():
            message = re.sub(python, plain, message)  # type: ignore[call-overload]
        message = _COLLECTION.sub(lambda match: _where(match[1]), message)
        message = _CALL.sub(self._without_call, message)
        return _ARGUMENT.sub(lambda match: self._option(match, prefixes), message)

    def _prefixes(self, message: str) -> list[str]:
        """Return whose options a message means: the new image's, the reference's or either."""
        new, reference = (
            bool(name and re.search(rf"(?<![\w.-]){re.escape(name)}(?![\w-])", message))
            for name in (self.new, self.reference)
        )
        if not reference:
            return [""]
        return ["", "reference_"] if new else ["reference_"]

    def _without_call(self, match: re.Match[str]) -> str:
        names = [name for name, _ in _ARGUMENT.findall(match[1])]
        is_known = names and all(name in self.flags for name in names)
        return match[1] if is_known else f"{match[0]} in Python"

    def _option(self, match: re.Match[str], prefixes: list[str]) -> str:
        name, value = match[1], match[2] or ""
        if name not in self.flags:
            is_remedy = not value and match.string.startswith(".", match.end())
            return f"{match[0]} in Python" if is_remedy else match[0]
        words = [] if value in ("True", "False", "...") else re.findall(_VALUE, value.strip("()"))
        spelt = [shlex.quote(word.strip("'\"")) for word in words]
        flags = dict.fromkeys(self.flags.get(each + name, self.flags[name]) for each in prefixes)
        return " ".join([" or ".join(flags), *spelt])


def _where(cards: str) -> str:
    pairs = re.findall(rf"([\w-]+)=({_VALUE})", cards)
    return " ".join("--where " + shlex.quote(f"{key}={value[1:-1]}") for key, value in pairs)
