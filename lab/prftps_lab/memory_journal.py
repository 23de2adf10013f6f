"""A journal that no file backs, for agents in memory."""

from prftps.core.journal import Commitment, Marks, Record


class MemoryJournal:
    def __init__(self) -> None:
        self.marks = Marks()
        self._records: list[Record] = []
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
        return self._records[index]

    def append(self, record: Record) -> None:
        self._records.append(record)

    def truncate(self, length: int) -> None:
        del self._records[length:]

    def mark(self, marks: Marks) -> None:
        if marks.session != self.marks.session:
            self._records.clear()
            self._commitments.clear()
        self.marks = marks
