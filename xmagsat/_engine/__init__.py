"""What every subpackage runs on: chunked graphs, the per-pass engine and the text path."""
