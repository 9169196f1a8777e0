#![no_main]

logboom_fuzz::target!(ingester_log);
