"""Execute the notebooks in place, and keep their outputs small."""

import base64
import io
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

WIDEST, COLOURS = 900, 128


def shrunk(encoded):
    image = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    image.thumbnail((WIDEST, WIDEST))
    stream = io.BytesIO()
    image.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(stream, "PNG", optimize=True)
    return base64.b64encode(stream.getvalue()).decode()


for path in sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")):
    notebook = nbformat.read(path, 4)
    metadata = notebook.metadata.copy()
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Progress bars and warnings go there, and warnings name files. Summaries repeat ours.
        cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
        for data in (each.data for each in cell.outputs if "image/png" in each.get("data", ())):
            data["image/png"] = shrunk(data["image/png"])
    notebook.metadata = metadata
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")
