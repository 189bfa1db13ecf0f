//! The `streamhost` command.

#[global_allocator]
static ALLOCATOR: streamhost::Allocator = streamhost::Allocator;

fn main() -> std::process::ExitCode {
    streamhost::main()
}
