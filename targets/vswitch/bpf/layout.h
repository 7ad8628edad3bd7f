/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/*
 * The keys and values of the switch's maps. The Rust types are generated from the files below, so a struct must have no
 * implicit padding.
 *
 * An upgrade carries fields over by name. So a field keeps its name, a new one must make sense as zero, and one whose
 * meaning changes must be renamed.
 */
#pragma once
#include "acl_layout.h"
#include "config_layout.h"
#include "counter_layout.h"
#include "flow_layout.h"
#include "network_layout.h"
#include "service_layout.h"
