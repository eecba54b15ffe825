"""`dbs.check` on damaged copies of Indian Pines, and on files whose vendor flags bad bands."""

import argparse
import json
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import dbs
from dbs.demo import indian_pines
from dbs.scene.bands import BandTable, format_bands, parse_bands
from pipelines.experiments.damage import DAMAGE
from pipelines.experiments.protocol import print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--vendor",
        nargs="+",
        action="append",
        default=[],
        metavar=("SCENE", "BANDS"),
        help="a scene, and its vendor's bad bands unless it flags them; may be repeated",
    )
    parser.add_argument("--quick", action="store_true", help="a crop and one seed")
    parser.add_argument("--output", type=Path, help="a folder for each scene's verdicts, as JSON")
    arguments = parser.parse_args()
    if arguments.output:
        arguments.output.mkdir(parents=True, exist_ok=True)
    side, seeds = (48, [0]) if arguments.quick else (None, [0, 1, 2])
    cube = indian_pines().transpose("y", "x", "band").values[:side, :side]

    rows = {"undamaged": compare("undamaged", cube, np.arange(0), arguments.output)}
    for kind, harm in DAMAGE.items():
        for seed in seeds:
            name = f"{kind}, seed {seed}"
            rows[name] = compare(name, *harm(cube, seed), arguments.output)
    print_rows("Indian Pines", rows)

    rows = {}
    for path, *listed in arguments.vendor:
        scene, name = dbs.open_scene(path), Path(path).name
        table = BandTable.of(scene)
        is_bad = np.isin(table.numbers, list(parse_bands(listed, table, "--vendor")))
        if table.good is not None:
            scene, is_bad = scene.drop_vars("good"), is_bad | ~table.good
        rows[name] = compare(name, scene, np.flatnonzero(is_bad), arguments.output)
    if rows:
        print_rows("With the vendor's flags removed", rows)


def compare(name: str, scene: Any, known: np.ndarray, output: Path | None) -> dict[str, str]:
    """`known` has the positions of the bands that ought to be called bad."""
    result = dbs.check(scene)
    if output:
        (output / f"check {name}.json").write_text(json.dumps(result.to_dict()))
    bad = np.flatnonzero(np.logical_not(result.bbl))
    found, others = np.intersect1d(bad, known), np.setdiff1d(bad, known)
    reasons = Counter(result.bands[at]["reason"] for at in found)
    return {
        "known bad": str(len(known)),
        "found": str(len(found)),
        "others": str(len(others)),
        "redundant": str(sum(entry["redundant"] for entry in result.bands)),
        "share called bad": f"{len(bad) / len(result.bands):.2f}",
        "found as": ", ".join(f"{count} {why}" for why, count in reasons.most_common()),
        "missed": format_bands(np.setdiff1d(known, bad) + 1),
        "the others": format_bands(others + 1),
    }


def print_rows(title: str, rows: dict[str, dict[str, str]]) -> None:
    headings = next(iter(rows.values()))
    print_table(title, {key: {name: row[key] for name, row in rows.items()} for key in headings})


if __name__ == "__main__":
    main()
