#![no_main]

logboom_fuzz::target!(loki_json);
