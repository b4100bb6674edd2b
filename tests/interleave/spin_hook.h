// Comes first in every instrumented file, and turns the pause in a spin loop into a step.
#pragma once

extern "C" void tactus_interleave_spin();

#define __builtin_ia32_pause tactus_interleave_spin
