//! Cargo sees a change to a file that the binary embeds, but not a new file in a folder that it embeds.

fn main() {
    println!("cargo::rerun-if-changed=dashboard");
    for folder in ["src", "macros/src", "wit"] {
        println!("cargo::rerun-if-changed=../guest-sdk/{folder}");
    }
}
