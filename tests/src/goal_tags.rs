//! The goal builder's methods for security tags, and for rules that name them.

use serde_json::{Value, json};

use crate::goal::{Goal, link};

/// References to the security tags with these identifiers.
pub fn tag_links(tags: &[impl AsRef<str>]) -> Value {
    tags.iter().map(|tag| link(&format!("/securityTags/{}", tag.as_ref()))).collect()
}

impl Goal {
    /// Adds a security tag. `acl` is the identifier of its ACL, or empty.
    pub fn tag(&mut self, id: &str, acl: &str, prefixes: &[&str]) -> &mut Self {
        let acl = (!acl.is_empty()).then(|| link(&format!("/accessControlLists/{acl}")));
        self.put(
            &format!("/securityTags/{id}"),
            json!({"accessControlList": acl, "addressPrefixes": prefixes}),
        )
    }

    /// Puts a NIC in these tags, and in no other.
    pub fn set_tags(&mut self, nic: &str, tags: &[&str]) -> &mut Self {
        self.set_nic(nic, "securityTags", tag_links(tags))
    }

    /// Adds an ACL that denies by default inbound. Its rules are named `0`, `1` and so on, and have the priorities from
    /// 100 on. Unless its properties say otherwise, each allows all protocols inbound.
    pub fn allow_list(&mut self, id: &str, rules: &[Value]) -> &mut Self {
        let rule = |(index, own): (usize, &Value)| {
            let mut all =
                json!({"priority": 100 + index, "type": "Inbound", "action": "Allow", "protocol": "All"});
            own.as_object().into_iter().flatten().for_each(|(name, value)| all[name] = value.clone());
            json!({"resourceId": index.to_string(), "properties": all})
        };
        let rules: Value = rules.iter().enumerate().map(rule).collect();
        self.put(
            &format!("/accessControlLists/{id}"),
            json!({"inboundDefaultAction": "Deny", "aclRules": rules}),
        )
    }
}
