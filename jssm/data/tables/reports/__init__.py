"""Tables that were laid out to be read: with totals, or with their times across the top."""

from jssm.data.tables.reports.time_headers import are_times as is_time_header

__all__ = ["is_time_header"]
