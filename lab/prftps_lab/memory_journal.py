"""A journal that no file backs, for agents in memory."""

from prftps.core.journal import Commitment, Marks, Record


class MemoryJournal:
    def __init__(self, keep: int | None = None) -> None:
        """Keep so many of the latest outcomes, or all of them, which only a restarted program needs."""
        self._keep = keep
        self.marks = Marks()
        self._records: list[Record | None] = []
        self._commitments: dict[int, Commitment] = {}

    @property
    def committed(self) -> int:
        return len(self._commitments)

    def commitment(self, index: int) -> Commitment | None:
        return self._commitments.get(index)

    def commit(self, index: int, commitment: Commitment) -> None:
        self._commitments[index] = commitment

    def __len__(self) -> int:
        return len(self._records)

    def read(self, index: int) -> Record:
        record = self._records[index]
        assert record is not None
        return record

    def append(self, record: Record) -> None:
        self._records.append(record)
        if self._keep and len(self._records) > self._keep:
            self._records[-self._keep - 1] = None

    def truncate(self, length: int) -> None:
        del self._records[length:]

    def mark(self, marks: Marks) -> None:
        if marks.session != self.marks.session:
            self._records.clear()
            self._commitments.clear()
        self.marks = marks
