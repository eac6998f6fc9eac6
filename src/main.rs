//! The `cascadefs` command.

fn main() -> std::process::ExitCode {
    cascadefs::run_cli()
}
