"""The short tables with which a run ends."""

from collections.abc import Collection, Sequence

from gnce.evaluation.metrics import SHOWN, figure
from gnce.storage.workdir import REPORT, Workdir


def print_summary(workdir: Workdir, names: Sequence[str], ran: Collection[str]) -> None:
    records = workdir.state["stages"]
    lines = ["", f"{'stage':<11}{'rows':>13}{'seconds':>10}"]
    for name in names:
        seconds = f"{records[name]['seconds']:.1f}" if name in ran else "skipped"
        lines.append(f"{name:<11}{records[name]['rows']:>13,}{seconds:>10}")
    if "statistics" in names:
        graph = records["statistics"]["facts"] | records["ingest"]["facts"]
        sizes = "{triples:,} triples, {nodes:,} nodes, {predicates:,} predicates; {rejected:,} lines rejected"
        lines += ["", sizes.format(**graph)]
        if graph.get("has_changes"):
            lines.append("The graph is the source with the changes from `gnce update`.")
    if "index" in names:
        lines.append(f"Engine: {records['index']['facts'].get('engine', 'index')}")
    if "label" in names:
        lines.append("{uncounted:,} queries uncounted; {audited} labels audited".format(**records["label"]["facts"]))
    if "evaluate" in names:
        lines += ["", f"{'test q-error':<13}{'n':>7}" + "".join(f"{column:>10}" for column in SHOWN)]
        for shape, scores in records["evaluate"]["facts"]["scores"].items():
            lines.append(f"{shape:<13}{scores['n']:>7,}" + "".join(f"{figure(scores[key]):>10}" for key in SHOWN))
    if "publish" in names:
        lines += [
            "",
            "Published model {version}: {0}/{folder}".format(workdir.store, **records["publish"]["facts"]),
        ]
        lines.append(f"Report: {workdir.store}/{REPORT}")
        if (live := workdir.live_version()) != records["publish"]["facts"]["version"]:
            lines.append(f"The live model is now {live}. `gnce versions` lists them.")
    print("\n".join(lines))
