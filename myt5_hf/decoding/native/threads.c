/* Shares work among torch's own threads. A second pool would compete with them, as they spin while they wait. */
#include "decoder.h"

#include <stdatomic.h>

/* Less work than this takes no longer than starting the threads. */
#define FEW_MULTIPLICATIONS (1 << 16)

typedef struct {
    Task task;
    const void *context;
    Py_ssize_t count;
    _Atomic Py_ssize_t next_index;
    _Atomic int next_thread;
} Queue;

/* A thread takes tasks until none is left. So it does not matter how many threads OpenMP really starts. */
static void work(void *argument) {
    Queue *queue = argument;
    const int thread = atomic_fetch_add(&queue->next_thread, 1);
    Py_ssize_t index;
    while ((index = atomic_fetch_add(&queue->next_index, 1)) < queue->count)
        queue->task(queue->context, index, thread);
}

void run_tasks(const Processor *processor, Task task, const void *context, Py_ssize_t count, double multiplications) {
    Queue queue = {.task = task, .context = context, .count = count};
    if (multiplications < FEW_MULTIPLICATIONS)
        work(&queue);
    else
        processor->run_on_threads(work, &queue, processor->threads, 0);
}
