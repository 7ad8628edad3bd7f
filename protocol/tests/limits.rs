//! Checks the sizes in `docs/concepts/shares.md` against those in the code.

const PAGE: &str = include_str!("../../docs/concepts/shares.md");

fn with_commas(number: usize) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        format!("{},{:03}", with_commas(number / 1000), number % 1000)
    }
}

#[test]
fn the_page_has_the_size_of_each_table_that_the_agent_writes() {
    let headers = [
        include_str!("../../targets/vswitch/bpf/maps.h"),
        include_str!("../../targets/mux/bpf/maps.h"),
        include_str!("../../targets/balancer/bpf/maps.h"),
    ];
    let written = headers.map(|header| header.split("Written by the programs").next().unwrap());
    let tables =
        written.iter().flat_map(|header| header.lines()).filter_map(|line| line.strip_prefix("TABLE("));
    let tables: Vec<Vec<_>> =
        tables.filter(|line| !line.contains("ARRAY")).map(|line| line.split(", ").collect()).collect();
    assert!(tables.len() > 20);
    for table in tables {
        let (name, size) =
            (format!("`{}`", table[0]), format!("| {} |", with_commas(table[4].parse().unwrap())));
        assert!(PAGE.lines().any(|line| line.contains(&name) && line.contains(&size)), "{name} {size}");
    }
}
