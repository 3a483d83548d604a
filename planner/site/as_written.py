"""Words the faults of converted data with the keys and the numbers that the user wrote."""

import re
from collections import ChainMap, defaultdict
from dataclasses import dataclass, field

from planner.model.units import DURATIONS
from planner.site.document import Fault, KeyPath

# What a fault's message is made of: quoted text and clock times, which stay, and keys and numbers.
_TOKEN = re.compile(
    r'"[^"]*"|\d+:\d\d|(?P<key>[^\W\d]\w*)|(?P<number>-?\d+(?:\.\d+)?(?:e[-+]\d+)?)(?: (?:m3/h|m3|m|kW)\b)?'
)


@dataclass
class Written:
    """This is a key with a unit as the user wrote it, and the user's text for each converted number."""

    key: str
    texts: dict[str, str] = field(default_factory=dict)

    def note(self, converted: float, text: str) -> None:
        """Remember a number's text, under each form in which a message may print the converted one."""
        for figure in (f"{converted:g}", f"{converted:.10g}", str(converted)):
            self.texts.setdefault(figure, text)


class Rewording:
    """A rewording undoes a conversion in faults. `sections` has each section's keys by the schema's own."""

    def __init__(self, sections: dict[KeyPath, dict[str, Written]]) -> None:
        self._sections = sections
        self._texts: dict[str, dict[str, str]] = defaultdict(dict)  # of the whole file, by the key's ending
        self._converted: set[str] = set()  # the endings of the keys that were written in another unit
        for section in sections.values():
            for key, written in section.items():
                self._texts[_ending(key)].update(written.texts)
                if written.key != key:
                    self._converted.add(_ending(key))

    def of(self, fault: Fault) -> Fault:
        """Return a fault with the user's keys and numbers."""
        path, own, section = list(fault.path), "", self._sections.get(fault.path, {})
        for depth, part in enumerate(fault.path):
            if isinstance(part, str) and part in (keys := self._sections.get(fault.path[:depth], {})):
                path[depth], own, section = keys[part].key, part, keys
        # A message compares numbers of one kind: its key's own, else its section's, else any in the file.
        texts: ChainMap[str, str] = ChainMap()
        if (ending := _ending(own)) in self._converted:
            near = (written.texts for key, written in section.items() if _ending(key) == ending)
            texts = ChainMap(section[own].texts, *near, self._texts[ending])

        def restore(token: re.Match[str]) -> str:
            if figure := token["number"]:
                is_bound = not float(figure) and token.start() > 0  # as in "use 0 or more"
                return token[0] if is_bound else texts.get(figure, token[0])
            keys = self._named_by(token.string[: token.start()]) or section
            return keys[token["key"]].key if token["key"] in keys else token[0]

        message = _TOKEN.sub(restore, fault.message)
        if ending in DURATIONS and section[own].key != own:
            message += f" (counted in {ending})"
        return Fault(tuple(path), message, fault.line)

    def _named_by(self, text: str) -> dict[str, Written] | None:
        """Return the section whose dotted path ends a text, as "wells.Bore." does."""
        if not text.endswith("."):
            return None
        dotted = ((".".join(map(str, path)), keys) for path, keys in self._sections.items())
        return next((keys for path, keys in dotted if text.endswith(f"{path}.")), None)


def _ending(key: str) -> str:
    return key.rpartition("_")[2]
