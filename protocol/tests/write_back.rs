//! Tests that allocated values are written into a goal file, and that nothing else in the file changes.

use southd_protocol::goal::ValidatedGoal;
use southd_protocol::read;

const NETWORK: &str = r#"{"resourceRef": "/virtualNetworks/n", "properties": {
    "logicalNetwork": {"resourceRef": "/logicalNetworks/p"}, "addressSpace": {"addressPrefixes": "10.0.0.0/24"},
    "subnets": {"resourceId": "s", "properties": {"addressPrefix": "10.0.0.0/24"«, "virtualSubnetId": "4802761"»}}}}"#;

/// Sample files. The text to be written is between `«` and `»`, and the text that it replaces between `‹` and `›`.
const FILES: [&str; 6] = [
    r#"{
	"tags": {"$serde_json::private::RawValue": "é😀 \"}]\u0041", "size": 1.50e0},
	"resourceRef": "/networkInterfaces/a",
	"properties": {
		"ipConfigurations" : [ null, {
			"properties": {
				"subnet":  {"resourceRef": "/virtualNetworks/n/subnets/s"}«,
				"privateIPAddress":  "10.0.0.216"»
			},
			"resourceId": "ip"
		} ]«,
		"privateMacAddress" : "065345AC72D2"»
	}
}
"#,
    r#"{"Value":[{"ResourceRef":"/NETWORKINTERFACES/A","Properties":{"PrivateMacAddress":‹null›«"065345AC72D2"»,"IpConfigurations":{"ResourceRef":"/x/IP/","Properties":{"Subnet":{"ResourceRef":"/virtualNetworks/n/subnets/s"},"PrivateIPAddress":‹" "›«"10.0.0.216"»}}}}]}"#,
    r#"{"resourceRef": "/networkInterfaces/a"«, "properties": {"privateMacAddress":"065345AC72D2"}»}"#,
    r#"{"resourceRef": "/networkInterfaces/a", "properties": ‹null›«{"privateMacAddress":"065345AC72D2"}»}"#,
    r#" [{"resourceRef": "/networkInterfaces/a", "properties": {«"privateMacAddress": "065345AC72D2"» }},
        {"resourceRef": "/networkInterfaces/a", "properties": {«"privateMacAddress": "065345AC72D2"»}}]"#,
    NETWORK,
];

/// The text without what stands between these marks, and without any mark.
fn without(text: &str, open: char, close: char) -> String {
    text.split([open, close]).step_by(2).collect::<String>().replace(['«', '»', '‹', '›'], "")
}

#[test]
fn only_the_values_are_added_in_any_layout_encoding_and_line_ends() {
    type Save = fn(&str) -> Vec<u8>;
    let savings: [Save; 6] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| text.replace('\n', "\r").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    let derive = |bytes: &[u8]| {
        let files = [bytes, without(NETWORK, '«', '»').as_bytes()].map(|file| read::bytes(file, None));
        ValidatedGoal::default().replace(read::Reading::merge(files).entries).1
    };
    for (marked, save) in FILES.into_iter().flat_map(|file| savings.map(|save| (file, save))) {
        let (before, expected) = (save(&without(marked, '«', '»')), save(&without(marked, '‹', '›')));
        let after = read::with_derived(&before, &derive(&before)).unwrap();
        assert!(after == expected, "{marked}\n{}", String::from_utf8_lossy(&after));
    }
}
