"""Makes the README's picture anew from a real run: `python -m benchmarks.pictures`."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import cosim

TARGET = Path(__file__).parent.parent / "docs" / "images" / "ieee123-fault.png"


def image_of(figure: Figure, width_in: float, height_in: float) -> Image.Image:
    figure.set_size_inches(width_in, height_in)
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=140)
    return Image.open(data)


def main() -> None:
    result = cosim.run("ieee123-fault")
    feeder = image_of(cosim.plots.feeder_map(result, 1), 8.2, 5.2)
    load = image_of(cosim.plots.restoration(result), 5.6, 2.5)
    voltage = image_of(cosim.plots.voltage_profile(result), 5.6, 2.7)
    sheet = Image.new("RGB", (feeder.width + load.width, feeder.height), "white")
    sheet.paste(feeder, (0, 0))
    sheet.paste(load, (feeder.width, 0))
    sheet.paste(voltage, (feeder.width, load.height))
    sheet.quantize(256, Image.Quantize.MAXCOVERAGE).save(TARGET, optimize=True)
    print(f"{TARGET}: {TARGET.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
