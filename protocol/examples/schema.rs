//! Prints the channel's JSON Schema. `make schema` writes it to `docs/`.

fn main() {
    println!("{:#}", southd_protocol::channel::schema());
}
