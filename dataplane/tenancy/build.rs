//! Generates the gRPC code of `tenants.proto`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=tenants.proto");
    Ok(tonic_prost_build::configure().build_transport(false).compile_fds(protox::compile(["tenants.proto"], ["."])?)?)
}
