#![no_main]

logboom_fuzz::target!(columns);
