"""Draws records a CPU-second, by job and engine, as SVG."""

from peers.engines import JVM_PEERS, NATIVE, READ_LOOP, STREAMHOST
from peers.results import Results

WIDTH, LABELS, BARS, LINE = 720, 130, 490, 24
# The picture has no background, so each colour must stand out from both white and near black.
INK, OURS, PEER = "#777f89", "#2f81f7", "#8c959f"
TITLES = {"sf": "SF: dedupe, sliding count, lookup", "chicago": "Chicago: CSV, lookup, two branches"}
TITLES["keys"] = "Count by a million keys"
# The limits are no engines, and are drawn hollow.
LIMITS = {NATIVE: "no sandbox", READ_LOOP: "only reading"}


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}"{style}>{words}</text>'


def bar(y: int, engine: str, rate: float, most: float) -> list[str]:
    length = max(BARS * rate / most, 1)
    paint = f'fill="{OURS if engine == STREAMHOST else PEER}"'
    if engine in LIMITS:
        paint = f'fill="none" stroke="{PEER}" stroke-dasharray="3 2"'
    bold = ' font-weight="600"' if engine == STREAMHOST else ""
    return [
        text(LABELS - 10, y, LIMITS.get(engine, engine), f' text-anchor="end"{bold}'),
        f'<rect x="{LABELS}" y="{y - 13}" width="{length:.1f}" height="17" rx="2" {paint}/>',
        text(LABELS + length + 8, y, f"{round(rate, -3):,.0f}", bold),
    ]


def draw(results: Results) -> str:
    rates = {
        job: {
            engine: rate
            for engine in (STREAMHOST, *JVM_PEERS, *LIMITS)
            if (rate := results.median("throughput", job, engine, "records_per_cpu_s"))
        }
        for job in results.cases("throughput")
    }
    most = max((rate for engines in rates.values() for rate in engines.values()), default=1)
    title = "Records from Kafka for each CPU-second (more is better)"
    y = LINE
    shapes = [f"<title>{title}</title>", text(8, y, title, ' font-size="16" font-weight="600"')]
    for job, engines in rates.items():
        y += LINE * 3 // 2
        shapes.append(text(LABELS, y, TITLES[job], ' font-weight="600"'))
        for engine, rate in engines.items():
            y += LINE
            shapes += bar(y, engine, rate, most)
    frame = f'width="{WIDTH}" height="{y + LINE}" viewBox="0 0 {WIDTH} {y + LINE}"'
    font = f'font-family="system-ui, sans-serif" font-size="14" fill="{INK}"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" role="img" {frame} {font}>', *shapes, "</svg>\n"])
