"""TensorBoard event files, through TensorBoard's own messages and record writer.

``SummaryWriter`` would not do. It names its file itself, so a run's folder could not record the
file first, and on a full disk its thread prints a traceback. It also imports torch.
"""

import io
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.compat.proto.tensor_shape_pb2 import TensorShapeProto
from tensorboard.summary.writer.record_writer import RecordWriter

from torch_ldcrf.errors import LDCRFError


class Events:
    def __init__(self, path: Path, first_step: int = 0) -> None:
        self._path = path
        self._records = RecordWriter(path.open("xb", buffering=0))
        self._write(file_version="brain.Event:2")
        # This hides the steps that a resumed run does again.
        self._write(step=first_step, session_log=SessionLog(status=SessionLog.START))
        self._first_step = first_step

    def _write(self, **fields: Any) -> None:
        try:
            self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
        except OSError as error:
            raise LDCRFError(
                f"{self._path}: cannot write: {error.strerror}. Earlier files are unchanged."
            ) from None

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self._write(step=step, summary=Summary(value=entries))

    def text(self, tag: str, markdown: str) -> None:
        plugin = SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name="text"))
        shape = TensorShapeProto(dim=[TensorShapeProto.Dim(size=1)])
        text = TensorProto(dtype="DT_STRING", string_val=[markdown.encode()], tensor_shape=shape)
        value = Summary.Value(tag=f"{tag}/text_summary", metadata=plugin, tensor=text)
        self._write(step=self._first_step, summary=Summary(value=[value]))

    def image(self, tag: str, picture: Any, step: int) -> None:
        # ``summary.image`` compresses harder, in three times as long: 0.2 s for 130 states.
        picture.save(png := io.BytesIO(), "PNG", compress_level=1)
        image = Summary.Image(
            height=picture.height,
            width=picture.width,
            colorspace=3,
            encoded_image_string=png.getvalue(),
        )
        self._write(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def hparams(self, settings: Mapping[str, Any], results: Mapping[str, float]) -> None:
        from torch.utils.tensorboard import summary

        for part in summary.hparams(dict(settings), dict(results)):
            self._write(summary=part)
        self.scalars(results, 0)

    def close(self) -> None:
        self._records.close()
