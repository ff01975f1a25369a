//! Keeps the library mapped once it is loaded: its thread outlives any purge or `init:restart/0`.

fn main() {
    if std::env::var("CARGO_CFG_TARGET_VENDOR").is_ok_and(|vendor| vendor == "apple") {
        // The driver API's symbols are in the VM. macOS never unmaps a library with thread-locals.
        println!("cargo::rustc-link-arg-cdylib=-Wl,-undefined,dynamic_lookup");
    } else {
        println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    }
}
