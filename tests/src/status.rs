//! The output of `status --json`, from an agent or a controller, and ways to search it.

use serde_json::Value;

#[derive(Debug, Default)]
pub struct Status(pub Value);

impl Status {
    pub fn parse(json: &str) -> Self {
        Self(serde_json::from_str(json).expect("status as JSON"))
    }

    /// The status that the body of a GET shows of its resource.
    pub fn of_resource(resource: Value) -> Self {
        Self(serde_json::json!({"resources": [resource]}))
    }

    /// A resource's properties. `name` is its `resourceRef`, or the end of that.
    fn properties(&self, name: &str) -> &Value {
        let suffix = format!("/{}", name.trim_start_matches('/'));
        let mut resources = self.0["resources"].as_array().into_iter().flatten();
        let found = resources
            .find(|resource| resource["resourceRef"].as_str().is_some_and(|path| path.ends_with(&suffix)));
        found.map_or(&Value::Null, |resource| &resource["properties"])
    }

    /// A resource's status, then each code and message, on one line. Empty if it is not reported.
    pub fn state(&self, name: &str) -> String {
        let state = &self.properties(name)["configurationState"];
        let details = state["detailedInfo"].as_array().into_iter().flatten();
        let words = [&state["status"]]
            .into_iter()
            .chain(details.flat_map(|detail| [&detail["code"], &detail["message"]]));
        words.filter_map(Value::as_str).collect::<Vec<_>>().join(" ")
    }

    /// Whether a resource's `state` has all of these words.
    pub fn says(&self, name: &str, words: &[&str]) -> bool {
        let state = self.state(name);
        words.iter().all(|word| state.contains(word))
    }

    pub fn counters(&self, name: &str) -> impl Iterator<Item = (&str, u64)> + use<'_> {
        let counters = self.properties(name)["counters"].as_array().into_iter().flatten();
        counters.filter_map(|counter| Some((counter["name"].as_str()?, counter["currentValue"].as_u64()?)))
    }

    /// The value of a resource's counter, or 0 if the counter is not shown. Panics if the resource is not reported.
    #[track_caller]
    pub fn counter(&self, name: &str, counter: &str) -> u64 {
        assert!(!self.properties(name).is_null(), "{name} is not reported");
        self.counters(name).find(|(found, _)| *found == counter).map_or(0, |(_, value)| value)
    }
}
