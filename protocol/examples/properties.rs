//! Prints the tables of `docs/properties.md`.

fn main() {
    print!("{}", southd_protocol::read::survey::tables());
}
