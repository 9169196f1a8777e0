//! The settings file and the topology file. What is accepted can be written and read again.

use logboom_model::{Settings, Topology, yaml};

use crate::samples;

pub fn seeds() -> Vec<Vec<u8>> {
    samples::texts(&[
        &yaml::render(&Settings::default()).expect("the defaults render"),
        "retention: {period: 1d12h, maxSize: 10Gi, maxDiskPercent: 80}\nretry: {steps: [1s, 500ms], jitter: full}",
        "cluster: demo\nreplicationFactor: 1\nmembers:\n\
         - {name: a, role: ingester, http: '127.0.0.1:1', grpc: 'a.demo:2', zone: z, state: Draining}\n\
         - {name: b, role: store, http: '[::1]:3', grpc: 'localhost:4'}",
    ])
}

pub fn check(bytes: &[u8]) -> Option<()> {
    let text = str::from_utf8(bytes).ok()?;
    if let Ok(settings) = Settings::parse(text) {
        assert_eq!(yaml::render(&settings).and_then(|text| Settings::parse(&text)), Ok(settings));
        return Some(());
    }
    let topology = Topology::parse(text).ok()?;
    assert_eq!(yaml::render(&topology).and_then(|text| Topology::parse(&text)), Ok(topology));
    Some(())
}
