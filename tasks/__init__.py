"""Prefect tasks: retries, time-outs, logs and artifacts around the pipeline's steps."""
