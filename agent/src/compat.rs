//! Deprecated aliases that keep the released paths of this crate working.

#[deprecated(note = "use the crate `southd-plan`")]
pub mod plan {
    pub use southd_plan::*;

    pub type Leg = IpsecPeer;

    pub mod tenant {
        pub use southd_plan::tenant::*;

        pub type Outside = GatewayNode;
    }
}
