// Runs a schedule of kernels over a batch. KERNELS is defined after this text.
//
// A block is what fills the lanes once. A team is the blocks that hold a few whole networks, and
// without a band is one block. A crew is the threads that work on one team together.

#include <pthread.h>
#include <sched.h>
#include <stdint.h>

// An address is four times a slot, plus the index of its space.
#define KERNEL(name) static const int* name(R* const* spaces, const int* at)
#define OPERAND(n) R* p##n = spaces[at[n] & 3] + (at[n] >> 2)
#define UNIFORM(n) const Scalar* p##n = (const Scalar*)spaces[2] + (at[n] >> 2)

typedef const int* (*Kernel)(R* const*, const int*);
extern const Kernel KERNELS[];
enum Mark { END = -1, SUM = -2, GREATEST = -3, LEAST = -4 };

// These two mirror the tables of executable.py, in which every field has 64 bits.
struct Port {
  int64_t data, address, size, run, per_subband, per_network;
};
struct Job {
  int64_t schedule, uniform, workspace, scratch, block, exchange;
  int64_t networks, subbands, width, threads, together, inputs, outputs;
  Port ports[];
};

// Swaps the bit `step` of the lane's index with the choice between a and b.
template <int step, int... lane>
INLINE void interleave(R& a, R& b) {
  if constexpr (sizeof...(lane) < LANES) {
    interleave<step, lane..., sizeof...(lane)>(a, b);
  } else {
#ifdef __clang__
#define SHUFFLE(...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(...) __builtin_shuffle(a, b, Mask{__VA_ARGS__})
#endif
    R low = SHUFFLE((lane & step ? LANES + lane - step : lane)...);
    b = SHUFFLE((lane & step ? LANES + lane : lane + step)...), a = low;
  }
}

template <int step = 1>
INLINE void transpose(R* rows) {
  if constexpr (step < LANES) {
    UNROLLED for (int row = 0; row < LANES; ++row)
      if (!(row & step)) interleave<step>(rows[row], rows[row + step]);
    transpose<2 * step>(rows);
  }
}

INLINE R combine(int mark, R a, R b) {
  return mark == SUM ? a + b : mark == LEAST ? min(a, b) : max(a, b);
}

// Gives each lane the reduction over its group of `width` lanes.
template <int step = 1>
INLINE R across_lanes(int mark, R x, int64_t width) {
  if constexpr (step < LANES)
    if (step < width) {
      R other = x;
      interleave<step>(x, other);
      return across_lanes<2 * step>(mark, combine(mark, x, other), width);
    }
  return x;
}

// Which network and subband each lane of a block holds.
struct Block {
  int64_t network[LANES], subband[LANES];
  bool used[LANES];

  // Spare lanes repeat the last one, since stale values could be slow denormals.
  Block(const Job& job, int64_t team, int64_t index) {
    for (int lane = 0; lane < LANES; ++lane) {
      int64_t n = (team * LANES + lane) / job.width, f = index * job.width + lane % job.width;
      used[lane] = n < job.networks && f < job.subbands;
      network[lane] = n < job.networks ? n : job.networks - 1;
      subband[lane] = f < job.subbands ? f : job.subbands - 1;
    }
  }

  // Copies between a tensor, with a row for each lane, and the slots.
  template <bool loading>
  void copy(const Job& job, const Port& port, R* const* spaces) const {
    int64_t parts = port.per_subband ? job.subbands : 1, run = port.run;
    R* slots = spaces[port.address & 3] + (port.address >> 2);
    for (int64_t done = 0; done < port.size; done += run, slots += run) {
      Scalar* rows[LANES];
      for (int lane = 0; lane < LANES; ++lane) {
        int64_t start = (network[lane] * port.per_network * port.size + done) * parts;
        rows[lane] = (Scalar*)port.data + start + (port.per_subband ? subband[lane] * run : 0);
        if (!loading && !(used[lane] && (port.per_subband || !subband[lane]))) rows[lane] = nullptr;
      }
      int64_t k = 0;
      for (R tile[LANES]; k + LANES <= run; k += LANES) {
        UNROLLED for (int i = 0; i < LANES; ++i)
          if (loading) __builtin_memcpy(tile + i, rows[i] + k, sizeof(R));
          else tile[i] = slots[k + i];
        transpose(tile);
        UNROLLED for (int i = 0; i < LANES; ++i)
          if (loading) slots[k + i] = tile[i];
          else if (rows[i]) __builtin_memcpy(rows[i] + k, tile + i, sizeof(R));
      }
      for (int lane = 0; lane < LANES; ++lane)
        for (int64_t rest = k; rows[lane] && rest < run; ++rest)
          if (loading) ((Scalar*)(slots + rest))[lane] = rows[lane][rest];
          else rows[lane][rest] = ((Scalar*)(slots + rest))[lane];
    }
  }
};

// What the threads of one call share. `threads` stays 0 until all that could be started are.
struct Meeting {
  const Job& job;
  int64_t threads = 0, joined = 0, next_team = 0, arrivals = 0;
};

static int64_t wait_until(const int64_t& counter, int64_t least) {
  for (int tries = 0;; tries += tries < 20000) {
    int64_t seen = __atomic_load_n(&counter, __ATOMIC_ACQUIRE);
    if (seen >= least) return seen;
    if (tries == 20000) sched_yield();
  }
}

// The workspace holds for each thread its scratch and two partial reductions, and then the blocks.
class Worker {
  Meeting& meeting;
  const Job& job = meeting.job;
  const int64_t number = __atomic_fetch_add(&meeting.joined, 1, __ATOMIC_RELAXED);
  const int64_t crew = job.together ? wait_until(meeting.threads, 1) : 1;
  const int64_t member = job.together ? number : 0, first_member = number - member;
  const int64_t blocks = (job.subbands + job.width - 1) / job.width;
  int64_t exchanges = 0;

  R* scratch(int64_t thread) const {
    return (R*)job.workspace + thread * (job.scratch + 2 * job.exchange);
  }
  R* block(int64_t index) const {
    return scratch(job.threads) + (first_member * blocks + index) * job.block;
  }
  // Two take turns, so that a quick thread does not overwrite what a slow one still reads.
  R* partial(int64_t thread) const {
    return scratch(thread) + job.scratch + exchanges % 2 * job.exchange;
  }

  void reduce_over_band(int mark, int64_t slot, int64_t size) {
    R neutral = mark == SUM ? ZERO : mark == LEAST ? HUGE_R : -HUGE_R;
    R *mine = partial(number), place;
    for (int lane = 0; lane < LANES; ++lane) place[lane] = lane & (job.width - 1);
    for (int64_t k = 0; k < size; ++k) mine[k] = neutral;
    for (int64_t index = member; index < blocks; index += crew) {
      Mask used = place < all(job.subbands - index * job.width);
      for (int64_t k = 0; k < size; ++k)
        mine[k] = combine(mark, mine[k], select(used, block(index)[slot + k], neutral));
    }
    if (crew > 1) {
      __atomic_fetch_add(&meeting.arrivals, 1, __ATOMIC_ACQ_REL);
      wait_until(meeting.arrivals, (exchanges + 1) * crew);
    }
    for (int64_t k = 0; k < size; ++k) {
      R total = partial(first_member)[k];
      for (int64_t other = 1; other < crew; ++other)
        total = combine(mark, total, partial(other)[k]);
      total = across_lanes(mark, total, job.width);
      for (int64_t index = member; index < blocks; index += crew) block(index)[slot + k] = total;
    }
    ++exchanges;
  }

  void run_team(int64_t team) {
    const int *start = (const int*)job.schedule, *from = start, *at = from;
    for (;; from = at + 3) {
      for (int64_t index = member; index < blocks; index += crew) {
        R* spaces[] = {scratch(number), block(index), (R*)job.uniform};
        if (from == start) {
          Block lanes(job, team, index);
          for (int64_t n = 0; n < job.inputs; ++n) lanes.copy<true>(job, job.ports[n], spaces);
        }
        for (at = from; *at >= 0;) at = KERNELS[*at](spaces, at + 1);
        if (*at == END) {
          Block lanes(job, team, index);
          for (int64_t n = 0; n < job.outputs; ++n)
            lanes.copy<false>(job, job.ports[job.inputs + n], spaces);
        }
      }
      if (*at == END) return;
      reduce_over_band(at[0], at[1] >> 2, at[2]);
    }
  }

 public:
  explicit Worker(Meeting& meeting) : meeting(meeting) {}

  void work() {
    for (int64_t turn = 0;; ++turn) {
      int64_t team =
          job.together ? turn : __atomic_fetch_add(&meeting.next_team, 1, __ATOMIC_RELAXED);
      if (team * LANES >= job.networks * job.width) return;
      run_team(team);
    }
  }
};

static void* work(void* meeting) {
  Worker(*(Meeting*)meeting).work();
  return nullptr;
}

// PyTorch's own threads spin for milliseconds after each of its operations, and would take the
// cores from new ones. So they do the work, where the process has them.
#ifdef __linux__
extern "C" __attribute__((weak)) void GOMP_parallel(void (*)(void*), void*, unsigned, unsigned);
extern "C" __attribute__((weak)) int omp_get_num_threads();

static bool run_in_pool(Meeting& meeting) {
  if (!GOMP_parallel || !omp_get_num_threads || meeting.job.threads == 1) return false;
  auto join = [](void* shared) {
    __atomic_store_n(&((Meeting*)shared)->threads, omp_get_num_threads(), __ATOMIC_RELEASE);
    work(shared);
  };
  GOMP_parallel(join, &meeting, meeting.job.threads, 0);
  return true;
}
#else
static bool run_in_pool(Meeting&) { return false; }
#endif

// If threads work together, there are at most as many as a team has blocks.
extern "C" void run(const Job* job) {
  Meeting meeting{*job};
  if (run_in_pool(meeting)) return;
  pthread_t helpers[job->threads];
  int64_t started = 0;
  while (started + 1 < job->threads && !pthread_create(helpers + started, nullptr, work, &meeting))
    ++started;
  __atomic_store_n(&meeting.threads, started + 1, __ATOMIC_RELEASE);
  work(&meeting);
  while (started) pthread_join(helpers[--started], nullptr);
}
