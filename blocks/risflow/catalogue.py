"""The built-in block types by name. A block's module is imported only when a flowgraph uses it."""

BLOCKS = {
    "source": "risflow.source:NomaSource",
    "ris_channel": "risflow.ris_channel:RisChannel",
    "frame_assembler": "risflow.frame_assembler:FrameAssembler",
    "tensor_buffer": "risflow.tensor_buffer:TensorBuffer",
    "estimator": "risflow.estimator:EstimatorBlock",
    "controller": "risflow.controller:Controller",
    "receiver": "risflow.receiver:Receiver",
    "link_metrics": "risflow.sinks.link_metrics:LinkMetrics",
    "console": "risflow.sinks.console:ConsoleSink",
    "metrics": "risflow.sinks.metrics:MetricsSink",
    "jsonl": "risflow.sinks.jsonl:JsonlSink",
    "csv": "risflow.sinks.csv:CsvSink",
    "publisher": "risflow.sinks.publisher:Publisher",
    "file_source": "risflow.file_source:FileSource",
    "recorder": "risflow.sinks.recorder:Recorder",
    "arrays": "risflow.sinks.arrays:ArraysSink",
    "gr_source": "risflow.gnuradio.source:GrSource",
    "gr_sink": "risflow.gnuradio.sink:GrSink",
    "gr_loop": "risflow.gnuradio.loop:GrLoop",
    "gr_estimates": "risflow.gnuradio.estimates:GrEstimates",
}
