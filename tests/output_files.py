"""Readers of the VTK files and animations that kronspec writes."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from PIL import Image, ImageSequence


def arrays_of(path):
    """The arrays of a .vtr file by name, with the points' coordinates as x, y and z."""
    head, data = Path(path).read_bytes().split(b'<AppendedData encoding="raw">\n_')
    arrays = {}
    for entry in ElementTree.fromstring(head + b"</VTKFile>").iter("DataArray"):
        offset = int(entry.get("offset"))
        size = int(np.frombuffer(data, np.uint64, 1, offset)[0])
        arrays[entry.get("Name")] = np.frombuffer(data, float, size // 8, offset + 8)
    lines = [arrays.pop(f"{axis}_coordinates") for axis in "zyx"]
    return arrays | {k: x.ravel() for k, x in zip("zyx", np.meshgrid(*lines, indexing="ij"))}


def series_of(path):
    listed = ElementTree.parse(path).iterfind("Collection/DataSet")
    return {float(one.get("timestep")): arrays_of(path.parent / one.get("file")) for one in listed}


def frames_of(path):
    with Image.open(path) as image:
        return [np.array(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(image)]
