"""From capture files to a result file: streamed frame by frame, resumable, on one machine or a cluster."""

from tofrecon.recording._run import reconstruct_recording
from tofrecon.recording._summary import RecordingSummary

__all__ = ["RecordingSummary", "reconstruct_recording"]
