//! Generates the gRPC code, with no `protoc` on the machine.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let sources = ["members.proto", "relay.proto"];
    sources.iter().for_each(|source| println!("cargo::rerun-if-changed={source}"));
    let files = protox::compile(sources, ["."])?;
    tonic_prost_build::configure().build_transport(false).bytes(".").compile_fds(files)?;
    Ok(())
}
