"""Draws records per CPU-second, by job and engine, as SVG."""

from peers.engines import JVM_PEERS, NATIVE, STREAMHOST
from peers.results import Results

WIDTH = 720
LABEL_WIDTH = 130
MAX_BAR_WIDTH = 490
LINE_HEIGHT = 24
# The picture has no background, so each colour must stand out from both white and near black.
TEXT_COLOUR = "#777f89"
STREAMHOST_COLOUR = "#2f81f7"
PEER_COLOUR = "#8c959f"
TITLES = {
    "sf": "SF: dedupe, sliding count, lookup",
    "chicago": "Chicago: CSV, lookup, two branches",
    "keys": "Count by a million keys",
}
# A baseline is not an engine, so its bar is drawn hollow. The read loop is left out, since it would dwarf the rest.
BASELINES = {NATIVE: "no sandbox"}


def text(x: float, y: float, content: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}"{style}>{content}</text>'


def bar(y: int, engine: str, rate: float, max_rate: float) -> list[str]:
    length = max(MAX_BAR_WIDTH * rate / max_rate, 1)
    paint = f'fill="{STREAMHOST_COLOUR if engine == STREAMHOST else PEER_COLOUR}"'
    if engine in BASELINES:
        paint = f'fill="none" stroke="{PEER_COLOUR}" stroke-dasharray="3 2"'
    bold = ' font-weight="600"' if engine == STREAMHOST else ""
    return [
        text(LABEL_WIDTH - 10, y, BASELINES.get(engine, engine), f' text-anchor="end"{bold}'),
        f'<rect x="{LABEL_WIDTH}" y="{y - 13}" width="{length:.1f}" height="17" rx="2" {paint}/>',
        text(LABEL_WIDTH + length + 8, y, f"{round(rate, -3):,.0f}", bold),
    ]


def draw(results: Results) -> str:
    rates = {
        job: {
            engine: rate
            for engine in (STREAMHOST, *JVM_PEERS, *BASELINES)
            if (rate := results.median("throughput", job, engine, "records_per_cpu_s"))
        }
        for job in results.cases("throughput")
    }
    max_rate = max((rate for engines in rates.values() for rate in engines.values()), default=1)
    title = "Records from Kafka for each CPU-second (more is better)"
    y = LINE_HEIGHT
    shapes = [f"<title>{title}</title>", text(8, y, title, ' font-size="16" font-weight="600"')]
    for job, engines in rates.items():
        y += LINE_HEIGHT * 3 // 2
        shapes.append(text(LABEL_WIDTH, y, TITLES[job], ' font-weight="600"'))
        for engine, rate in engines.items():
            y += LINE_HEIGHT
            shapes += bar(y, engine, rate, max_rate)
    frame = f'width="{WIDTH}" height="{y + LINE_HEIGHT}" viewBox="0 0 {WIDTH} {y + LINE_HEIGHT}"'
    font = f'font-family="system-ui, sans-serif" font-size="14" fill="{TEXT_COLOUR}"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" role="img" {frame} {font}>', *shapes, "</svg>\n"])
