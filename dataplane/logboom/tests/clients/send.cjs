// Sends two lines with winston-loki, in Loki's protobuf: node send.cjs ADDRESS
const { createLogger, format } = require("winston");
const LokiTransport = require("winston-loki");

const transport = new LokiTransport({
  host: `http://${process.argv[2]}`,
  labels: { app: "winston" },
  format: format.printf(({ message }) => message),
  interval: 0.1,
  onConnectionError(error) {
    console.error(error);
    process.exit(1);
  },
});
const logger = createLogger({ transports: [transport] });
logger.warn("café is open", { labels: { order_id: "7" } });
logger.error('{"paid":true}');
transport.flush().then(() => transport.close());
