"""The figures of docs/storm.md."""
