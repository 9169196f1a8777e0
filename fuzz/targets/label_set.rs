#![no_main]

logboom_fuzz::target!(label_set);
