//! Runs the model test briefly. `make soak` runs it for long.

use southd_lab::model::Model;

#[test]
fn after_random_changes_and_faults_the_kernels_match_fresh_agents_and_probes_match_the_model() {
    let mut model = Model::new();
    for _ in 0..3 {
        (0..20).for_each(|_| model.step(true));
        assert!(model.check_traffic() > 0);
    }
    model.check_against_fresh_agents();
    model.check_traffic();
}
