//! The `hammerhead` command.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    hammerhead::Cli::new().name("hammerhead").version(env!("CARGO_PKG_VERSION")).main()
}
