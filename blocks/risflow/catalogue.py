"""The built-in block types by name. A block's module is imported only when a flowgraph uses it."""

BLOCKS = {
    "source": "risflow.source:NomaSource",
    "ris_channel": "risflow.ris_channel:RisChannel",
    "frame_assembler": "risflow.frame_assembler:FrameAssembler",
    "tensor_buffer": "risflow.tensor_buffer:TensorBuffer",
    "estimator": "risflow.estimator:EstimatorBlock",
    "console": "risflow.sinks.console:ConsoleSink",
    "metrics": "risflow.sinks.metrics:MetricsSink",
    "jsonl": "risflow.sinks.jsonl:JsonlSink",
    "csv": "risflow.sinks.csv:CsvSink",
    "publisher": "risflow.sinks.publisher:Publisher",
}
