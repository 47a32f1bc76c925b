"""How the summary prints: to the digits that its draws support, and within a terminal's width."""

import numpy as np
import pandas as pd

STATISTICS = ("mean", "sd", "lower", "upper")
COLUMNS = [*(f"{name}_{side}" for name in STATISTICS for side in ("before", "after")), "shift"]

_TERMINAL_WIDTH = 80
_SHORTEST_LABEL = 10
_LONGEST_NUMBER = 7


class SummaryTable(pd.DataFrame):
    """A DataFrame that differs only in how it prints. What is derived from it prints as usual."""

    def __repr__(self) -> str:
        if list(self.columns) != COLUMNS or self.empty:
            return super().__repr__()
        shown = self._shown()
        # By hand, as pandas pads the columns further than a terminal has room for.
        lines = [[side for _, side in shown.columns], *shown.to_numpy().tolist()]
        widths = [1 + max(map(len, column)) for column in zip(*lines, strict=True)]
        room = max(_TERMINAL_WIDTH - sum(widths), _SHORTEST_LABEL)
        labels = ["", *(_shortened(label, room) for label in shown.index)]
        indent = max(map(len, labels))
        spans = [widths[2 * i] + widths[2 * i + 1] for i in range(len(STATISTICS))]
        text = [" " * indent + "".join(map(str.center, STATISTICS, spans)).rstrip()]
        for label, cells in zip(labels, lines, strict=True):
            text.append(label.ljust(indent) + "".join(map(str.rjust, cells, widths)))
        if len(shown) < len(self):
            text.append(f"[{len(self)} rows]")
        return "\n".join(text)

    def _repr_html_(self) -> str | None:
        if list(self.columns) != COLUMNS or self.empty:
            return super()._repr_html_()
        shown = self._shown()
        return shown.to_html() + f"<p>{len(self)} rows</p>" * (len(shown) < len(self))

    def _shown(self) -> pd.DataFrame:
        """Return the rows that pandas would show, as text under a two-level header."""
        rows = np.arange(len(self))
        if len(self) > (most := pd.get_option("display.max_rows") or len(self)):
            half = max((pd.get_option("display.min_rows") or most) // 2, 1)
            rows = np.concatenate([rows[:half], [-1], rows[-half:]])
        cells = [_cells(self.iloc[i]) if i >= 0 else ["..."] * len(COLUMNS) for i in rows]
        header = [tuple(name.split("_")) for name in COLUMNS[:-1]] + [("", "shift")]
        labels = [str(self.index[i]) if i >= 0 else "..." for i in rows]
        return pd.DataFrame(cells, labels, pd.MultiIndex.from_tuples(header))


def _cells(row: pd.Series) -> list[str]:
    """Give the sd three digits, and the rest as many decimals, while there is room."""
    sd = row["sd_before"]
    has_scale = 0 < sd < np.inf and row["shift"] != 0  # a constant's sd is rounding error
    decimals = max(2 - int(np.floor(np.log10(sd))), 0) if has_scale else _LONGEST_NUMBER
    return [*(_number(value, decimals) for value in row.iloc[:-1]), f"{row['shift']:+.2f}"]


def _number(value: float, decimals: int) -> str:
    text = f"{value:.{decimals}f}"
    if len(text) <= _LONGEST_NUMBER:
        return text
    shorter = (
        f"{value:.{digits}g}".replace("e+0", "e").replace("e-0", "e-") for digits in range(6, 0, -1)
    )
    return next(text for text in shorter if len(text) <= _LONGEST_NUMBER)


def _shortened(label: str, room: int) -> str:
    """Cut a long label in the middle, as its end tells one row from the next."""
    return label if len(label) <= room else f"{label[: (room - 1) // 2]}~{label[-(room // 2) :]}"
