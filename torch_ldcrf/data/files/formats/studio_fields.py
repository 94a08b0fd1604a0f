"""Which texts a Label Studio project labels, and with which of its controls."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from torch_ldcrf.data.files.formats import label_studio
from torch_ldcrf.data.files.formats.label_studio import Region, Row
from torch_ldcrf.data.files.formats.span_entries import Entry, entries_of
from torch_ldcrf.data.files.formats.span_fields import Annotated, Fields, strings_of
from torch_ldcrf.data.layout import Layout
from torch_ldcrf.data.raw.provenance import Control, Provenance, State
from torch_ldcrf.errors import LDCRFError

Tags = tuple[str, str | None]  # a control and its target


def _fit(region: Region, text: str) -> int:
    """2 if the text has the region's words in their place, and 1 if it has them anywhere."""
    quoted, start = region.value.get("text"), region.value.get("start")
    if not (isinstance(quoted, str) and isinstance(start, int)):
        return 0
    return 2 if text.startswith(quoted, start) else int(quoted in text)


class StudioFields(Fields):
    """An export names neither the fields that its tags show nor, if it is flat, those tags."""

    def __init__(self, rows: Sequence[Row], layout: Layout) -> None:
        super().__init__(layout)
        regions = [(row, own) for row in rows for own in self._regions(row)]
        present = {region.control for _, region in regions}
        self.names.update(dict.fromkeys(sorted(present), 0))
        self._drop_absent_wish([*present, *(key for row in rows for key in row)])
        regions = [(row, r) for row, r in regions if self.wanted in (None, r.control)]
        self._medium = next(filter(None, map(label_studio.other_medium, rows)), None)
        if any(region.value.get("labels") and "text" in region.value for _, region in regions):
            self._medium = None
        self._words = Counter[str]()
        for row in rows:
            self._words.update({key: len(text.split()) for key, text in strings_of(row).items()})
        self._field_of: dict[Tags, str] = {}
        self._types = defaultdict[Tags, set[str]](set)
        self._learn(regions)
        labelled = sorted({*self._field_of.values()}, key=lambda key: (-self._words[key], key))
        self.text_key = "data" if self._medium else self._find_text(self._words, labelled[:1])

    def _regions(self, row: Row) -> list[Region]:
        annotations = label_studio.annotations_of(row, self.wanted, Counter())
        return [region for one in annotations for region in one.regions]

    def _learn(self, regions: list[tuple[Row, Region]]) -> None:
        """The field of some tags is the one that has their quotations."""
        fits = defaultdict[Tags, Counter[str]](Counter)
        for row, region in regions:
            fits[region[:2]].update({k: _fit(region, text) for k, text in strings_of(row).items()})
        for (control, target), own in fits.items():
            best = max(own.values(), default=0)
            words = Counter({key: self._words[key] for key in own if own[key] == best})
            if self._named is not None and self._named in words:
                words = Counter({self._named: 1})
            if field := self._likeliest_text(words, [target, control]):
                self._field_of[control, target] = field

    def text(self, row: Row) -> str:
        if self._medium is not None:
            raise LDCRFError(
                f"this export of Label Studio labels {self._medium}, and only those of text can be "
                "read. For recordings, give a CSV file with a frame and its label on each row."
            )
        return super().text(row)

    def provenance(self, row: Row) -> Provenance:
        every = [one.provenance for one in label_studio.annotations_of(row, None, Counter())]
        return next((one for one in every if one.state == State.WHOLE), every[0])

    def annotated(self, row: Row) -> list[Annotated]:
        texts = {**strings_of(row), self.text_key or "": self.text(row)}
        found = []
        for provenance, regions in label_studio.annotations_of(row, self.wanted, self.losses):
            regions = [region for region in regions if self.wanted in (None, region.control)]
            self._learn([(row, one) for one in regions if one[:2] not in self._field_of])
            # A text that a project labels has no entity where nobody marked one.
            others = () if self._named else sorted({*self._field_of.values()} - {self.text_key})
            for field in filter(texts.__contains__, [self.text_key or "", *others]):
                own = [region for region in regions if self._field_of.get(region[:2]) == field]
                entries = self._entries(texts[field], own)
                found.append(Annotated(texts[field], entries, provenance._replace(field=field)))
        return found

    def _entries(self, text: str, regions: list[Region]) -> list[Entry]:
        by_control = defaultdict[str, list[Entry]](list)
        for region in regions:
            entries = entries_of(region.value, self._layout.label_names, self.losses)
            self._types[region[:2]].update(entry.span.type for entry in entries)
            by_control[region.control] += entries
        entries = self._joined(by_control)
        if entries and label_studio.is_address(text) and not any(quoted for _, quoted in entries):
            raise LDCRFError(
                f"its text is only an address, {text[:60]}. Import the texts themselves into "
                "Label Studio, or put each in the place of its address."
            )
        return entries

    def controls(self) -> list[Control]:
        """Those of the main text come first."""
        found = (
            Control(name, target or field, field, tuple(sorted(self._types[name, target])))
            for (name, target), field in self._field_of.items()
        )
        return sorted(found, key=lambda control: (control.field != self.text_key, control))
