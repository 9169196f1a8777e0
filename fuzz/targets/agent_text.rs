#![no_main]

logboom_fuzz::target!(agent_text);
