//! Prints the tables of `docs/reference/properties.md`.

fn main() {
    print!("{}", southd_protocol::read::survey::tables());
}
