# Prefect's logging in the runner and its runs. The log of a run goes to the Prefect UI alone: the watch gives
# each run its one line in the output.
version: 1
disable_existing_loggers: false

formatters:
  line:
    (): vbflex.deployments.log.LineFormatter

handlers:
  output:
    class: logging.StreamHandler
    formatter: line
  api:
    class: prefect.logging.handlers.APILogHandler

loggers:
  vbflex:
    level: INFO
  prefect.extra:
    handlers: [api]
    propagate: false
  prefect.flow_runs:
    level: "${PREFECT_LOGGING_LEVEL}"
    handlers: [api]
    propagate: false
  prefect.task_runs:
    level: "${PREFECT_LOGGING_LEVEL}"
    handlers: [api]
    propagate: false
  prefect._internal:
    level: "${PREFECT_INTERNAL_LOGGING_LEVEL}"

root:
  level: WARNING
  handlers: [output]
