"""Sends two lines with a client library: send.py otlp-http|otlp-grpc|loki ADDRESS."""

# The libraries are installed only where this runs, and not where it is checked.
# mypy: disable-error-code="import-not-found,import-untyped"

import logging
import sys

import grpc
import logging_loki
from opentelemetry._logs import SeverityNumber
from opentelemetry.exporter.otlp.proto.grpc._log_exporter import OTLPLogExporter as GrpcExporter
from opentelemetry.exporter.otlp.proto.http._log_exporter import OTLPLogExporter as HttpExporter
from opentelemetry.sdk._logs import LoggerProvider
from opentelemetry.sdk._logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.resources import Resource


def send_otlp(service: str, exporter: object) -> None:
    provider = LoggerProvider(resource=Resource.create({"service.name": service}))
    provider.add_log_record_processor(BatchLogRecordProcessor(exporter))
    logger = provider.get_logger("shop")
    logger.emit(body="café is open", severity_number=SeverityNumber.WARN, attributes={"order.id": 7})
    logger.emit(body={"paid": True})
    provider.shutdown()


def send_loki(address: str) -> None:
    logger = logging.getLogger("shop")
    logger.addHandler(logging_loki.LokiHandler(f"http://{address}/loki/api/v1/push", {"app": "loki"}, version="1"))
    logger.warning("café is open", extra={"tags": {"order_id": "7"}})
    logger.error('{"paid":true}')


if __name__ == "__main__":
    way, address = sys.argv[1:]
    if way == "otlp-http":
        send_otlp(way, HttpExporter(endpoint=f"http://{address}/otlp/v1/logs"))
    elif way == "otlp-grpc":
        send_otlp(way, GrpcExporter(endpoint=address, insecure=True, compression=grpc.Compression.Gzip))
    else:
        send_loki(address)
