"""A loop through GNU Radio's channel model. It runs in GNU Radio's own Python, and takes one JSON argument."""

import json
import sys

from gnuradio import blocks, channels, gr


def main(sent: str, heard: str, skip: int, count: int, taps: list[list[float]], **model: float) -> None:
    graph, size = gr.top_block(), gr.sizeof_gr_complex
    graph.connect(
        blocks.file_source(size, sent, True),
        channels.channel_model(taps=[complex(*tap) for tap in taps], **model),
        blocks.skiphead(size, skip),
        blocks.head(size, count),
        sink := blocks.file_sink(size, heard),
    )
    graph.run()
    sink.close()


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
